//! A small run of `secureprune emulate`. It checks what is counted, and times only from below.

use std::fs;

use secureprune_regtest::{Value, json};
use tempfile::TempDir;

use crate::common::{fails, secureprune, succeeds};

/// Blocks come faster than they spread, so there are forks.
const SMALL: &str = "emulate --nodes 6 --peers 3 --blocks 149 --payments 10 --growth 2 --block-interval 0.1 \
                     --snapshot-interval 20 --snapshot-confirmations 10";

#[test]
fn real_nodes_stand_beside_the_model() {
    let out = TempDir::new().unwrap();
    let summary = succeeds(
        secureprune()
            .args(SMALL.split_whitespace())
            .arg("--out")
            .arg(out.path()),
    );
    for words in [
        "6 nodes with 3 random peers",
        "4 of them mine",
        "The widest gap is in",
        "Why they differ",
    ] {
        assert!(summary.contains(words), "{summary}");
    }
    let file = |name| fs::read_to_string(out.path().join(name)).unwrap();
    assert_eq!(file("report.html").matches("<svg").count(), 2);
    let results: Value = serde_json::from_str(&file("results.json")).unwrap();
    let model = &results["model_parameters"];
    let settings = ["nodes", "snapshot_interval", "latency_seconds"].map(|it| model[it].as_f64());
    assert_eq!(settings, [6.0, 20.0, 0.03].map(Some));
    assert!((3_000..5_000).contains(&model["block_bytes"].as_u64().unwrap()));
    assert!(
        results["real_network"]["mean_delay_seconds"]
            .as_f64()
            .unwrap()
            > 0.03
    );

    let join = |node: &str, height: u32, field: &str| {
        let mut rows = results["joins"].as_array().unwrap().iter();
        let row = rows.find(|row| row["node"] == node && row["height"] == json!(height));
        row.unwrap()[field].as_f64().unwrap()
    };
    for field in ["bytes_downloaded", "model_seconds"] {
        assert!(
            join("pruned", 130, field) < join("pruned", 129, field),
            "{field}"
        );
        assert!(
            join("pruned", 149, field) < join("archive", 149, field),
            "{field}"
        );
    }
    // Four round trips.
    assert!(join("pruned", 130, "seconds") > 0.24);
    assert!(
        file("storage.csv")
            .lines()
            .any(|line| line.starts_with("pruned,149,"))
    );
}

#[test]
fn settings_out_of_range_are_refused() {
    let out = TempDir::new().unwrap();
    for (words, cause) in [
        ("--nodes=3", "from 4 to 1000"),
        ("--blocks=149", "first pruning"),
        ("--block-interval=NaN", "block interval"),
    ] {
        let error = fails(
            secureprune()
                .args(["emulate", words, "--out"])
                .arg(out.path()),
        );
        assert!(error.contains(cause), "{error}");
    }
}
