//! Where two answers differ, and the whole list of what may.

use secureprune_regtest::Value;

/// Methods, and their fields that both nodes must give with one type, but with their own values.
const MASKED: &[(&str, &str)] = &[
    // The proof of work covers the accumulator too.
    ("getblock getblockheader", "merkleroot nonce"),
    ("generateblock", "hex"),
    // Sizes on the disk and in memory.
    ("getblockchaininfo", "size_on_disk"),
    ("gettxoutsetinfo", "disk_size"),
    ("getmempoolinfo", "usage"),
    // Core may put off ordering a cluster, and we never do.
    ("getmempoolinfo", "optimal"),
    // Core guesses at a count of transactions; we count blocks.
    ("getblockchaininfo", "verificationprogress"),
    // Core's development builds warn that they are that.
    ("getblockchaininfo getmininginfo getnetworkinfo", "warnings"),
    // The template's transactions are fixed, and the id is opaque.
    ("getblocktemplate", "capabilities mutable longpollid"),
    // Who the node is, and what its peer protocol has.
    (
        "getnetworkinfo",
        "version subversion protocolversion localservices localservicesnames",
    ),
    (
        "getpeerinfo",
        "version subver services servicesnames minfeefilter last_inv_sequence",
    ),
    // Ports, traffic and the real time.
    (
        "getpeerinfo",
        "addr addrbind bytessent bytesrecv bytessent_per_msg bytesrecv_per_msg pingtime minping",
    ),
    ("getpeerinfo", "lastsend lastrecv session_id"),
    ("getnettotals", "totalbytesrecv totalbytessent timemillis"),
];

/// Methods, and the fields that only we give.
const ADDED: &[(&str, &str)] = &[
    ("getblock getblockheader", "txroot accumulator"),
    ("getblockchaininfo", "commitment"),
    // Core cannot size a taproot input that is not yet signed.
    ("analyzepsbt", "estimated_vsize estimated_feerate"),
    // Core leaves these out on loopback, under a mock clock, and after release 31.
    ("getpeerinfo", "addrlocal pingtime startingheight"),
    (
        "getblocktemplate",
        "coinbasetxn txroot merkleroot accumulator proofs",
    ),
];

/// What follows one of these in a message is each node's own explanation.
const EXPLAINED: &[&str] = &["Block decode failed"];

fn is_listed(list: &[(&str, &str)], method: &str, field: &str) -> bool {
    let has = |words: &str, word| words.split(' ').any(|own| own == word);
    (list.iter()).any(|(methods, fields)| has(methods, method) && has(fields, field))
}

/// A line for each difference between our answer to `method` and Core's.
pub fn between(method: &str, ours: &Value, core: &Value) -> Vec<String> {
    let mut found = Vec::new();
    walk(method, "", Some(ours), Some(core), &mut found);
    found
}

fn walk(
    method: &str,
    path: &str,
    ours: Option<&Value>,
    core: Option<&Value>,
    found: &mut Vec<String>,
) {
    let field = path.rsplit('/').next().unwrap_or_default();
    let agree = match (ours, core) {
        (Some(_), None) => is_listed(ADDED, method, field),
        (Some(ours), Some(core)) if is_listed(MASKED, method, field) => {
            std::mem::discriminant(ours) == std::mem::discriminant(core)
        }
        (Some(Value::Object(ours)), Some(Value::Object(core))) => {
            let only_cores = core.keys().filter(|key| !ours.contains_key(*key));
            for key in ours.keys().chain(only_cores) {
                let path = format!("{path}/{key}");
                walk(method, &path, ours.get(key), core.get(key), found);
            }
            true
        }
        (Some(Value::Array(ours)), Some(Value::Array(core))) if ours.len() == core.len() => {
            for (i, (ours, core)) in ours.iter().zip(core).enumerate() {
                let path = format!("{path}/{i}");
                walk(method, &path, Some(ours), Some(core), found);
            }
            true
        }
        (Some(Value::String(ours)), Some(Value::String(core))) => {
            gist(method, ours) == gist(method, core)
        }
        // Numbers are compared as they are written.
        (ours, core) => ours == core,
    };
    if !agree {
        let [ours, core] = [ours, core].map(|side| side.map_or("nothing".into(), Value::to_string));
        found.push(format!("{path}: ours {ours:.400}, Core's {core:.400}"));
    }
}

/// `text` without the words that are each node's own.
fn gist<'a>(method: &str, text: &'a str) -> &'a str {
    let is_help = text.starts_with(method) && text.contains("\n\n");
    let explained = (EXPLAINED.iter()).find_map(|words| Some(text.find(words)? + words.len()));
    let end = if is_help {
        Some(method.len())
    } else if text.starts_with("TestBlockValidity failed") && !text.contains("script-verify") {
        explained.or(text.find(','))
    } else {
        explained
    };
    &text[..end.unwrap_or(text.len())]
}

#[test]
fn only_what_is_listed_may_differ() {
    use secureprune_regtest::json;

    let core = json!({ "nonce": 1, "tx": [{ "fee": 1 }] });
    let count = |ours| between("getblock", &ours, &core).len();
    assert_eq!(
        count(json!({ "nonce": 2, "txroot": 0, "tx": core["tx"] })),
        0
    );
    assert_eq!(count(json!({ "nonce": "1", "tx": [{ "fee": 2 }] })), 2);
    assert_eq!(count(json!({ "extra": 1, "tx": [] })), 3);
}
