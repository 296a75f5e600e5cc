//! Each method answers as Core does, field by field. `pair/difference.rs` lists what may differ.

mod addresses;
mod chain;
mod coins;
mod deployments;
mod indexes;
mod mining;
mod network;
mod pruned;
mod signing;
mod stats;
mod transactions;

use std::collections::BTreeSet;

use secureprune_regtest::{Node, Value, json};

use crate::pair::{Pair, ask};

/// Each of these tests fails unless it has compared the methods that it claims.
const COMPARED: &[&str] = &[
    addresses::METHODS,
    chain::METHODS,
    coins::METHODS,
    deployments::METHODS,
    indexes::METHODS,
    mining::METHODS,
    network::METHODS,
    pruned::METHODS,
    signing::METHODS,
    stats::METHODS,
    transactions::METHODS,
    CONTROL,
];
const CONTROL: &str = "echo echojson generate getrpcinfo help mockscheduler setmocktime stop \
                       syncwithvalidationinterfacequeue uptime";

/// Methods that Core lacks, or has only when it is built with ZMQ. The wallet's are left out too.
const NOT_IN_CORE: &str = "getabsenceproof getextendedblock gethistoryinfo getsnapshotinfo \
                           getutxoproof getzmqnotifications verifyutxoproof";

fn compared() -> impl Iterator<Item = &'static str> {
    COMPARED.iter().flat_map(|group| group.split_whitespace())
}

fn help(node: &Node, params: Value) -> String {
    let text = ask(node, "help", params).unwrap();
    text.as_str().unwrap().into()
}

#[test]
#[ignore = "needs Bitcoin Core: ./run test-stock"]
fn no_method_is_forgotten() {
    let node = crate::common::node()
        .flag("-disablewallet")
        .start()
        .unwrap();
    let help = help(&node, json!([]));
    let usages = help.lines().filter(|line| !line.starts_with("=="));
    let offered: BTreeSet<_> = usages.filter_map(|u| u.split_whitespace().next()).collect();
    let known: BTreeSet<_> = compared().chain(NOT_IN_CORE.split_whitespace()).collect();
    assert_eq!(offered, known);
}

/// Core lists its parameters' names. Each gets a value of every type, by position and by name, beside
/// one that is sure to be refused, so that no method runs.
#[test]
#[ignore = "needs Bitcoin Core: ./run test-stock"]
fn parameters_have_cores_names_counts_and_types() {
    let pair = &mut Pair::new(&[]);
    let table = ask(&pair.core, "help", json!(["dump_all_command_conversions"])).unwrap();
    let table: Vec<(String, usize, String, bool)> = serde_json::from_value(table).unwrap();
    for method in compared() {
        let params: Vec<_> = table.iter().filter(|row| row.0 == method).collect();
        let count = params.iter().map(|row| row.1 + 1).max().unwrap_or(0);
        pair.same(method, json!(vec![0; count + 1]));
        pair.same(method, json!({ "unheard_of": 1 }));
        for (_, position, name, _) in &params {
            pair.same(method, json!({ name: 1, "zzz": 1 }));
            pair.same(method, json!({ name: 1, "args": vec![0; position + 1] }));
        }
        for value in [json!(1), json!("1"), json!(true), json!([]), json!({})] {
            for given in 0..=count {
                let call = json!(vec![&value; given]);
                if method != "stop" && !method.starts_with("waitfor")
                    || value.is_array() && given > 0
                {
                    let refusal = ask(&pair.core, method, call.clone()).err();
                    if refusal.is_some_and(|(code, text)| {
                        code == -3 || text.contains("\n\n") && given < 2
                    }) {
                        pair.same(method, call);
                    }
                }
            }
        }
    }
}

#[test]
#[ignore = "needs Bitcoin Core: ./run test-stock"]
fn control() {
    let pair = &mut Pair::new(&[]);
    pair.same("help", json!(["nothing"]));
    pair.same("nothing", json!([]));
    for node in [&pair.ours, &pair.core] {
        assert!(help(node, json!([])).starts_with("== Blockchain ==\n"));
        assert!(help(node, json!(["getblockhash"])).starts_with("getblockhash height\n\n"));
    }
    pair.each(
        "setmocktime",
        json!([[-1], [1.5], [u32::MAX], [1_u64 << 40], [0]]),
    );
    for method in ["echo", "echojson"] {
        pair.each(method, json!([[], [1, "a", [null]], { "arg2": 2 }]));
    }
    pair.each("mockscheduler", json!([[0], [1], [3600], [3601]]));
    pair.same("syncwithvalidationinterfacequeue", json!([]));
    pair.same("generate", json!([]));
    for info in pair.both("getrpcinfo", json!([])) {
        let info = info.unwrap();
        assert_eq!(info["active_commands"][0]["method"], "getrpcinfo");
        assert!(info["active_commands"][0]["duration"].is_u64() && info["logpath"].is_string());
    }
    for uptime in pair.both("uptime", json!([])) {
        assert!(uptime.unwrap().is_u64());
    }
    for farewell in pair.both("stop", json!([1])) {
        assert!(farewell.unwrap().as_str().unwrap().ends_with(" stopping"));
    }
    assert!(pair.ours.wait_for_exit().unwrap().success());
    pair.has_compared(CONTROL);
}

/// Texts that are no hash, and one that names nothing.
fn bad_hashes() -> [String; 4] {
    ["".into(), "abc".into(), "z".repeat(64), "1".repeat(64)]
}
