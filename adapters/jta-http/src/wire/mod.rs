//! Everything that reads or writes the bytes of the protocol. The fuzzer compiles this folder.

pub(crate) mod base_url;
pub(crate) mod headers;
#[cfg(any(test, fuzzing))]
pub(crate) mod properties;
pub(crate) mod response;
