//! The tests are in `tests`. This library only has the samples of two READMEs compiled.

#[cfg(doctest)]
#[doc = include_str!("../../../README.md")]
struct Readme;

#[cfg(doctest)]
#[doc = include_str!("../../../jta-macros/README.md")]
struct MacrosFrontPage;
