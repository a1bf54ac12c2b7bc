//! The rules of the protocol, which `docs/http-protocol.md` states. Nothing here knows of HTTP, a
//! runtime, a clock or a socket, so the simulation compiles this folder as it is.

pub(crate) mod callee;
pub(crate) mod caller;
mod ended;
pub(crate) mod message;
mod peer;
