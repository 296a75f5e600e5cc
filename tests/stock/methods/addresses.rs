//! Addresses and descriptors.

use bitcoin::bech32::{Bech32, Bech32m, ByteIterExt, Checksum, Fe32, Fe32IterExt, Hrp};
use bitcoin::{Address, Network, NetworkKind, PrivateKey, base58};
use miniscript::descriptor::checksum::desc_checksum;
use secureprune_regtest::{Workload, json};

use crate::pair::Pair;
use crate::pair::spend::{open_address, script};

pub const METHODS: &str = "deriveaddresses getdescriptorinfo validateaddress";

/// The generator of secp256k1, and the master key of BIP32's first test vector.
pub const KEY: &str = "0279be667ef9dcbbac55a06295ce870b07029bfcdb2dce28d959f2815b16f81798";
pub const TPUB: &str = "tpubD6NzVbkrYhZ4XgiXtGrdW5XDAPFCL9h7we1vwNCpn8tGbBcgfVYjXyhWo4E1xkh56hjod1RhGjxbaTLV3X4FyWuejifB9jusQ46QzG87VKp";

fn bech32<C: Checksum>(prefix: &str, data: impl Iterator<Item = Fe32>) -> String {
    let prefix = Hrp::parse(prefix).unwrap();
    data.with_checksum::<C>(&prefix).chars().collect()
}

fn segwit<C: Checksum>(prefix: &str, version: u8, bytes: usize) -> String {
    let program = std::iter::repeat_n(7, bytes).bytes_to_fes();
    bech32::<C>(prefix, Fe32::try_from(version).into_iter().chain(program))
}

fn addresses(pair: &mut Pair) {
    let good = [open_address().to_string(), segwit::<Bech32m>("bcrt", 1, 32)];
    let mut texts = Vec::from(good.clone());
    for (version, bytes) in [
        (0, 20),
        (0, 21),
        (0, 1),
        (1, 1),
        (1, 20),
        (16, 40),
        (2, 41),
        (17, 20),
    ] {
        texts.push(segwit::<Bech32>("bcrt", version, bytes));
        texts.push(segwit::<Bech32m>("bcrt", version, bytes));
    }
    texts.extend(["bc", "tb", "bcrtx"].map(|prefix| segwit::<Bech32>(prefix, 0, 20)));
    texts.extend([0, 2, 34].map(|n| bech32::<Bech32>("bcrt", vec![Fe32::Q; n].into_iter())));
    for (prefix, bytes) in [(111, 20), (196, 20), (0, 20), (5, 20), (111, 19), (196, 21)] {
        texts.push(base58::encode_check(
            &[vec![prefix], vec![7; bytes]].concat(),
        ));
    }
    let anchor = Address::from_script(&script("51024e73"), Network::Regtest);
    texts.extend([
        anchor.unwrap().to_string(),
        "2".repeat(137),
        "2".repeat(139),
    ]);
    texts.extend(["", "x", "0", "bcrt", "bcrt1", "bcrt1qqqqq", "bcrt1qé"].map(String::from));
    for text in good {
        texts.extend([
            text.to_uppercase(),
            format!(" {text}"),
            format!("{text} "),
            text.repeat(2),
        ]);
        for (places, by) in [
            (&[9][..], "2"),
            (&[5, 60], "2"),
            (&[9, 20, 30], "2"),
            (&[9, 11], "b"),
            (&[9, 12], "L"),
        ] {
            let mut text = text.clone();
            places.iter().for_each(|&i| text.replace_range(i..=i, by));
            texts.push(text);
        }
    }
    for text in texts {
        pair.same("validateaddress", json!([text]));
    }
}

pub fn checked(body: &str) -> String {
    format!("{body}#{}", desc_checksum(body).unwrap())
}

fn descriptors(pair: &mut Pair) {
    let secret = PrivateKey::from_slice(&[1; 32], NetworkKind::Test).unwrap();
    let uncompressed = PrivateKey::new_uncompressed(secret.inner, NetworkKind::Test);
    let master = bitcoin::bip32::Xpriv::new_master(NetworkKind::Test, &[1; 32]).unwrap();
    let mut bodies = Workload::new(1).descriptors();
    bodies.extend([
        format!("pk({KEY})"),
        format!("pkh([01020304/44h/0]{KEY})"),
        format!("pkh([01020304/44'/0]{KEY})"),
        format!("wpkh({secret})"),
        format!("pkh({uncompressed})"),
        format!("sh(wpkh({TPUB}/1/*))"),
        format!("wpkh({TPUB}/1h/*)"),
        format!("wpkh({master}/1/*h)"),
        format!("wpkh({master}/84'/1'/0'/0/*)"),
        format!("wpkh({TPUB}/<0;1>/*)"),
        format!("wpkh({master}/<0;1;2>)"),
        format!("combo({KEY})"),
        format!("combo({uncompressed})"),
        format!("combo({TPUB}/<3;4>/*)"),
        format!("multi(1,{KEY},{TPUB})"),
        format!("sh(multi(2,{KEY},{secret}))"),
        format!("sh(wsh(sortedmulti(1,{TPUB}/*,{KEY})))"),
        format!("wsh(and_v(v:pk({KEY}),older(10)))"),
        format!("wsh(pkh({KEY}))"),
        format!("tr({})", &KEY[2..]),
        format!("tr({secret})"),
        format!("rawtr({TPUB}/*)"),
        format!("sortedmulti(1,{KEY},{TPUB})"),
        format!("tr({KEY},sortedmulti_a(1,{TPUB}/1/*,{TPUB}/2/*))"),
        format!("tr(musig({KEY},{secret}))"),
        format!("tr({KEY},pk(musig({TPUB},{master}/1)/<0;1>/*))"),
        format!("tr({KEY},{{pk({TPUB}/0/*),multi_a(1,{TPUB}/1/*,{TPUB}/2/*)}})"),
        format!("addr({})", open_address()),
        format!("addr({})", open_address().to_string().to_uppercase()),
        format!("raw({:x})", open_address().script_pubkey()),
        "raw(6A)".into(),
    ]);
    for body in &bodies {
        let text = checked(body);
        pair.each("getdescriptorinfo", json!([[body], [text]]));
        pair.each(
            "deriveaddresses",
            json!([[body], [text], [text, 1], [text, [5, 6]]]),
        );
    }
    let output_key = checked(&format!("rawtr({})", &KEY[2..]));
    pair.same("deriveaddresses", json!([output_key]));
    let ranged = checked(&format!("wpkh({TPUB}/*)"));
    for range in [
        json!(0),
        json!(-1),
        json!([1]),
        json!([2, 1]),
        json!([0, 1_000_000]),
        json!("1"),
    ] {
        pair.same("deriveaddresses", json!([ranged, range]));
    }
    pair.each(
        "getdescriptorinfo",
        json!([
            ["raw(51)#"],
            ["raw(51)#a#b"],
            ["raw(51)#00000000"],
            ["raw(5)"],
            ["raw()"],
            ["addr(x)"],
            ["raw(é)"]
        ]),
    );
    for body in [
        String::new(),
        "nothing(1)".into(),
        "wpkh(02)".into(),
        format!("wpkh( {KEY})"),
        format!("wpkh({uncompressed})"),
        format!("wpkh({})", PrivateKey::new(secret.inner, NetworkKind::Main)),
        format!("wsh(wpkh({KEY}))"),
        format!("sh(multi(2,{KEY}))"),
        format!("wpkh({TPUB}/<0;0>/*)"),
        format!("wpkh({TPUB}/2147483648)"),
        format!("wpkh(musig({KEY},{TPUB}))"),
        format!("tr(musig({KEY},{TPUB})/1)"),
        format!("tr(musig({TPUB}/1,{TPUB})/*h)"),
    ] {
        pair.same_code("getdescriptorinfo", json!([body]));
    }
}

#[test]
#[ignore = "needs Bitcoin Core: ./run test-stock"]
fn answers_agree() {
    let pair = &mut Pair::new(&[]);
    addresses(pair);
    descriptors(pair);
    pair.has_compared(METHODS);
}
