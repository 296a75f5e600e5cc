//! Group elements: exactly the lower half of the residues decodes.
#![no_main]

use secureprune_bitcoin::Element;
use secureprune_bitcoin::accumulator::Prime;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let mut padded = [0; Element::SIZE];
    padded
        .iter_mut()
        .zip(bytes)
        .for_each(|(to, from)| *to = *from);
    let Ok(element) = Element::from_bytes(&padded) else {
        return;
    };
    assert_eq!(element.as_bytes(), &padded);
    // Arithmetic gives canonical results, so the first power shows whether this one is canonical.
    assert_eq!(element.pow(&[]), element);

    if let Some((digest, &[low, high, ..])) = bytes.split_first_chunk() {
        let prime = Prime::from_hint(digest, u16::from_le_bytes([low, high]));
        let power = element.pow(&[prime]);
        assert_eq!(Element::from_bytes(power.as_bytes()), Ok(power));
    }
});
