//! A small run of `secureprune compare`. It checks what is counted, and never what is timed.

use std::fs;

use secureprune_regtest::{Value, json};
use tempfile::TempDir;

use crate::common::{bitcoind_exe, secureprune, succeeds};

/// Long enough for Core to prune, which it does only below its last 288 blocks.
const SMALL: &str = "--blocks 429 --payments 8 --coins 100 --growth 1 --repeats 1 \
                     --snapshot-interval 20 --snapshot-confirmations 10 --history-share 3 \
                     --latency 5ms --bandwidth 10Mbit";

fn row<'a>(rows: &'a Value, wanted: &Value) -> &'a Value {
    let fields = wanted.as_object().unwrap();
    let mut rows = rows.as_array().unwrap().iter();
    rows.find(|row| fields.iter().all(|(name, value)| row[name] == *value))
        .unwrap_or_else(|| panic!("no row has {wanted}"))
}

#[test]
#[ignore = "needs Bitcoin Core: ./run test-stock"]
fn a_small_run_measures_both_programs_on_the_same_coins() {
    check_small_run("header", 1_024);
}

#[test]
#[ignore = "needs Bitcoin Core: ./run test-stock"]
fn in_the_coinbase_form_it_measures_them_on_the_same_blocks() {
    check_small_run("coinbase", 0);
}

/// Each of our blocks is to be `extra_bytes` longer than Core's.
fn check_small_run(form: &str, extra_bytes: u64) {
    let out = TempDir::new().unwrap();
    let mut command = secureprune();
    command.arg("compare").args(SMALL.split_whitespace());
    command.args(["--commitment", form]);
    command.arg("--bitcoind").arg(bitcoind_exe());
    let summary = succeeds(command.arg("--out").arg(out.path()));
    assert!(summary.contains("worst moment"), "{summary}");

    let file = |name| fs::read_to_string(out.path().join(name)).unwrap();
    let results: Value = serde_json::from_str(&file("results.json")).unwrap();
    assert_eq!(results["parameters"]["commitment"], form);
    let at_end = |rows: &str, node: &str, field: &str| {
        let found = row(&results[rows], &json!({"node": node, "height": 429}));
        found[field].as_u64().unwrap()
    };
    let held = ["secureprune_pruned", "core_pruned", "core_full"];
    let held = held.map(|node| at_end("disk", node, "blocks"));
    assert!(held[0] < held[1] && held[1] < held[2], "{held:?}");
    // A compacted row is about 70 bytes, and LevelDB's other files take under a kilobyte.
    let compacted = results["core_compacted_coin_bytes"].as_u64().unwrap();
    let coins = results["coins"]["count"].as_u64().unwrap();
    assert!((60 * coins..90 * coins).contains(&compacted), "{compacted}");
    assert!(compacted < at_end("disk", "core_pruned", "coins"));
    let fetched = |node| at_end("joins", node, "bytes_downloaded");
    assert!(fetched("secureprune_pruned") < fetched("core_full"));
    assert!(fetched("core_full") < fetched("secureprune_archive") || extra_bytes == 0);
    assert!(fetched("secureprune_no_assumevalid") < fetched("core_assumevalid"));
    for node in ["core_full", "secureprune_pruned"] {
        let slow = row(
            &results["link_joins"],
            &json!({"node": node, "height": 429}),
        );
        let time = |field: &str| slow[field].as_f64().unwrap();
        assert!((time("transfer_seconds") - time("bytes_downloaded") * 8e-7).abs() < 1e-6);
        assert!(time("seconds") > time("transfer_seconds"), "{slow}");
    }
    let shares = |field: &str| results["shares"][field].as_u64().unwrap();
    assert_eq!(shares("pruned_blocks"), 399);
    assert!(3 * shares("share_bytes") * 10 <= 11 * shares("pruned_block_bytes"));
    assert!(fetched("secureprune_audit") > shares("pruned_block_bytes"));
    let backend = results["machine"]["backend"].as_str().unwrap();
    for words in [
        &format!("on the {backend} back end"),
        &format!("The {form} form"),
        "off on both",
        "Over 10Mbit/s, 5 ms",
        "With that database compacted",
        "to sync from genesis",
        "from 3 such nodes",
    ] {
        assert!(summary.contains(words), "{summary}");
    }

    let size = |side: &str| results["block_costs"][side]["median_bytes"].as_u64();
    assert_eq!(
        size("secureprune"),
        size("core").map(|bytes| bytes + extra_bytes)
    );
    for (id, core, ours) in [
        ("join_from_pruned", false, true),
        ("loadtxoutset", false, true),
        ("scan_coins", true, true),
        ("read_history", false, false),
    ] {
        let trial = row(&results["trials"], &json!({"id": id}));
        assert_eq!(trial["core"]["succeeded"], core, "{trial}");
        assert_eq!(trial["secureprune"]["succeeded"], ours, "{trial}");
    }
    let restored = row(&results["trials"], &json!({"id": "restore_wallet"}));
    assert_eq!(restored["secureprune"]["succeeded"], true, "{restored}");

    let page = file("report.html");
    assert_eq!(page.matches("<svg").count(), 5);
    assert!(page.contains(results["coins"]["muhash"].as_str().unwrap()));
    assert_eq!(file("blocks.csv").lines().count(), 1 + 429 - 101);
}
