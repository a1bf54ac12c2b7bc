//! Callers and callees in one process, on embedded stores, over real sockets.

mod calls;
mod credentials;
mod handlers;
mod replicas;
mod requests;
mod rig;
mod shapes;
mod shared_log;
