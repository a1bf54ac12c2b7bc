#![no_main]
#![allow(dead_code)]

#[path = "../../../adapters/jta-http/src/rules"]
mod rules {
    pub(crate) mod message;
}
#[path = "../../../adapters/jta-http/src/wire/mod.rs"]
mod wire;

use wire::properties::{SAMPLES, check};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    check(input);
    // Once more as edits to a sample, so that the fuzzer need not guess the protocol's words.
    let Some((choice, edits)) = input.split_first() else { return };
    let mut bytes = SAMPLES[usize::from(*choice) % SAMPLES.len()].as_bytes().to_vec();
    for [kind, at, byte] in edits.as_chunks().0 {
        let at = usize::from(*at) % (bytes.len() + 1);
        let end = bytes.len().min(at + usize::from(kind & 1));
        bytes.splice(at..end, (kind & 2 == 0).then_some(*byte));
    }
    check(&bytes);
});
