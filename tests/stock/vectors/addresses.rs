//! Addresses and private keys, as the node's methods read and write them.

use bitcoin::base58;
use bitcoin::secp256k1::{Secp256k1, SecretKey};
use secureprune_regtest::{Node, Value, json};

use super::{bytes, list, rows, text, vectors};
use crate::common;
use crate::pair::ask;

/// The script that the node reads from an address.
fn script_of(node: &Node, address: &str) -> Value {
    let mut info = ask(node, "validateaddress", json!([address])).unwrap();
    assert_eq!(info["isvalid"], info.get("scriptPubKey").is_some());
    info["scriptPubKey"].take()
}

/// The descriptor with the public key that the node reads from a private one.
fn public_form(node: &Node, key: &str) -> Option<String> {
    let info = ask(node, "getdescriptorinfo", json!([format!("pk({key})")])).ok()?;
    Some(text(&info["descriptor"]).split('#').next()?.into())
}

#[test]
#[ignore = "needs Bitcoin Core: ./run test-stock"]
fn those_of_regtest_are_read_and_those_of_other_chains_are_not() {
    let Some(rows) = rows("key_io_valid", 50) else {
        return;
    };
    let node = common::node().start().unwrap();
    for row in rows {
        let (encoded, about) = (text(&row[0]), &row[2]);
        // The test chains share their Base58 prefixes.
        let is_ours = about["chain"] == "regtest"
            || about["chain"] != "main" && base58::decode_check(encoded).is_ok();
        if about["isPrivkey"] == true {
            let key = SecretKey::from_slice(&bytes(&row[1])).unwrap();
            let key = bitcoin::PublicKey {
                compressed: about["isCompressed"] == true,
                inner: key.public_key(&Secp256k1::new()),
            };
            let expected = is_ours.then(|| format!("pk({key})"));
            assert_eq!(public_form(&node, encoded), expected, "{row:?}");
            assert!(script_of(&node, encoded).is_null(), "{row:?}");
            continue;
        }
        let expected = json!(is_ours.then_some(&row[1]));
        assert_eq!(script_of(&node, encoded), expected, "{row:?}");
        assert_eq!(public_form(&node, encoded), None, "{row:?}");
        if about["tryCaseFlip"] == true {
            assert_eq!(script_of(&node, &encoded.to_uppercase()), expected);
        }
        if is_ours {
            let decoded = ask(&node, "decodescript", json!([row[1]])).unwrap();
            assert_eq!(decoded["address"], encoded);
        }
    }
}

#[test]
#[ignore = "needs Bitcoin Core: ./run test-stock"]
fn the_invalid_ones_are_refused() {
    let Some(rows) = vectors("key_io_invalid") else {
        return;
    };
    let node = common::node().start().unwrap();
    assert!(list(&rows).len() >= 50);
    for row in list(&rows) {
        assert!(script_of(&node, text(&row[0])).is_null(), "{row}");
        assert_eq!(public_form(&node, text(&row[0])), None, "{row}");
    }
}
