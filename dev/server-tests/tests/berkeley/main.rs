//! Berkeley DB's real switch.

mod conformance;
mod crash;
#[allow(unsafe_code, reason = "an application of a C product has to call it")]
mod native;
mod process;
mod records;
mod together;
