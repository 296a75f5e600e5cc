//! Output descriptors: the texts that a wallet stores and shows read back to the same scripts.
#![no_main]

use secureprune_fuzz::formats::descriptor::parse;

/// No fuzzer guesses a key, so these characters stand for some.
const KEYS: [(char, &str); 4] = [
    (
        '!',
        "tprv8ZgxMBicQKsPeDgjzdC36fs6bMjGApWDNLR9erAXMs5skhMv36j9MV5ecvfavji5khqjWaWSFhN3YcCUUdiKH6isR4Pwy3U5y5egddBr16m",
    ),
    (
        '$',
        "tpubD6NzVbkrYhZ4XgiXtGrdW5XDAPFCL9h7we1vwNCpn8tGbBcgfVYjXyhWo4E1xkh56hjod1RhGjxbaTLV3X4FyWuejifB9jusQ46QzG87VKp",
    ),
    (
        '%',
        "0279be667ef9dcbbac55a06295ce870b07029bfcdb2dce28d959f2815b16f81798",
    ),
    ('&', "cMahea7zqjxrtgAbB7LSGbcQUr1uX1ojuat9jZodMN87JcbXMTcA"),
];

libfuzzer_sys::fuzz_target!(|text: &str| {
    let text = KEYS.iter().fold(text.to_owned(), |text, (mark, key)| {
        text.replace(*mark, key)
    });
    for descriptor in parse(&text, false).unwrap_or_default() {
        let script = descriptor.script(1).ok();
        let stored = parse(&descriptor.private_text(), true).unwrap();
        assert_eq!(stored[0].script(1).ok(), script);
        let shown = parse(&descriptor.public_text(), true).unwrap();
        assert!(!shown[0].has_secrets());
        if let Ok(public) = shown[0].script(1) {
            assert_eq!(Some(public), script);
        }
        if let Ok(Some(definite)) = descriptor.definite(1) {
            assert_eq!(Some(definite.script_pubkey()), script);
            drop(definite.max_weight_to_satisfy());
        }
    }
});
