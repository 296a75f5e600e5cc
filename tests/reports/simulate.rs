use std::fs;

use secureprune_regtest::{Value, json};
use tempfile::TempDir;

use crate::common::{fails, secureprune, succeeds};

/// A small run's files, and what it printed.
struct Run {
    out: TempDir,
    summary: String,
}

impl Run {
    fn with(flags: &str) -> Self {
        let out = TempDir::new().unwrap();
        let mut command = secureprune();
        command
            .args("simulate --nodes 20 --sweep-seeds 2".split(' '))
            .args(flags.split_whitespace());
        let summary = succeeds(command.arg("--out").arg(out.path()));
        Self { out, summary }
    }

    fn file(&self, name: &str) -> String {
        fs::read_to_string(self.out.path().join(name)).unwrap()
    }

    fn results(&self) -> Value {
        serde_json::from_str(&self.file("results.json")).unwrap()
    }
}

#[test]
fn the_papers_chain_on_a_small_network_saves_85_percent() {
    let run = Run::with("");
    let results = run.results();
    let protocols = &results["protocols"];
    let prunings: Vec<u32> = (1..=9).map(|cycle| 1_000 * cycle + 500).collect();
    assert_eq!(protocols["bitcoin"]["peak_block_bytes"], 2_500_000_000_u64);
    assert_eq!(protocols["bitcoin"]["pruned_at"], json!([]));
    assert_eq!(protocols["secureprune"]["peak_block_bytes"], 375_000_000);
    assert_eq!(protocols["secureprune"]["pruned_at"], json!(prunings));
    let coinprune: Vec<u32> =
        serde_json::from_value(protocols["coinprune"]["pruned_at"].clone()).unwrap();
    assert!(!coinprune.is_empty() && coinprune.iter().all(|height| prunings.contains(height)));
    assert!(results["bitcoin_network"]["stale_blocks"].as_u64().unwrap() > 0);
    assert_eq!(results["proof_time"]["source"], "measured");
    assert!(run.summary.contains("85.0% less"), "{}", run.summary);

    let page = run.file("report.html");
    assert_eq!(page.matches("<svg").count(), 7);
    assert!(page.contains("closed form") && page.contains("Zoned distributed storage"));
    assert!(page.contains("securePrune with shares"));
    for outside in ["<script", "<link", "src=", "href=", "url("] {
        assert!(!page.contains(outside), "the page has {outside}");
    }
    assert_eq!(run.file("heights.csv").lines().count(), 1 + 3 * 10_000);
}

#[test]
fn withholding_stops_coinprune_and_not_secureprune() {
    let protocols = &Run::with("--blocks 2600 --withholding 0.6").results()["protocols"];
    assert_eq!(protocols["coinprune"]["pruned_at"], json!([]));
    assert_eq!(
        protocols["coinprune"]["peak_block_bytes"],
        protocols["bitcoin"]["peak_block_bytes"]
    );
    assert_eq!(protocols["secureprune"]["pruned_at"], json!([1_500, 2_500]));
}

#[test]
fn a_seed_fixes_every_file() {
    let run = |seed| {
        Run::with(&format!(
            "--blocks 1600 --counted-proof-time 0.002 --seed {seed}"
        ))
    };
    let (first, again, other) = (run(7), run(7), run(8));
    for name in [
        "results.json",
        "report.html",
        "heights.csv",
        "withholding.csv",
    ] {
        assert!(first.file(name) == again.file(name), "{name} differs");
    }
    assert_ne!(
        first.results()["bitcoin_network"],
        other.results()["bitcoin_network"]
    );
    assert_eq!(first.results()["proof_time"]["source"], "given");
}

#[test]
fn format_1_keeps_its_columns() {
    let run = Run::with("--blocks 1");
    assert_eq!(run.results()["format"], 1);
    for (name, columns) in [
        (
            "heights.csv",
            "protocol,height,block_bytes,counted_bytes,join_seconds,counted_join_seconds",
        ),
        (
            "withholding.csv",
            "withholding,windows,passed,expected_pass_rate,mean_peak_block_bytes",
        ),
        (
            "designs.csv",
            "name,method,parameters,peak_bytes,join_seconds,bootstraps",
        ),
    ] {
        assert!(run.file(name).starts_with(columns), "{name}");
    }
    assert!(!run.file("report.html").contains("NaN"));
}

#[test]
fn bad_options_are_refused_before_anything_is_written() {
    let dir = TempDir::new().unwrap();
    let out = dir.path().join("out");
    for (flags, reason) in [
        ("--nodes 5", "peers must be from 2 to 4, not 8"),
        ("--blocks 0", "blocks must be from 1"),
        ("--snapshot-interval 0", "snapshot interval must be from 1"),
        ("--withholding 37.7", "share must be from 0 to 1"),
        ("--reaffirmations 501", "from 1 to 500"),
        ("--latency NaN", "latency"),
        ("--block-interval 5", "no node could keep up"),
        ("--nodes 100000", "nodes times blocks"),
    ] {
        let error = fails(
            secureprune()
                .arg("simulate")
                .args(flags.split(' '))
                .arg("--out")
                .arg(&out),
        );
        assert!(error.contains(reason), "{flags}: {error}");
        assert!(!out.exists());
    }
    fs::write(&out, "a file").unwrap();
    let error = fails(secureprune().args(["simulate", "--out"]).arg(&out));
    assert!(error.contains("cannot write the report into"), "{error}");
}
