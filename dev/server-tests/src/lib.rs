//! The tests are in `tests`. This library only has the README's samples compiled.

#[cfg(doctest)]
#[doc = include_str!("../../../README.md")]
struct Readme;
