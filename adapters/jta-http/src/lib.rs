//! One transaction across services, over HTTP: all of them commit, or none does.
//!
//! It suits services of one owner, and transactions that take moments. A callee holds its locks
//! until its caller decides, also while that caller is down. Between owners, or for longer work,
//! use a saga.
//!
//! ```
//! # #[cfg(feature = "tower")]
//! # fn main() -> Result<(), Box<dyn std::error::Error>> {
//! use axum::{Router, routing::put};
//! use jta_http::{Callee, Peer, PeerSource, http::Request};
//! use jta_pool::Pool;
//! use jta_redb::RedbSource;
//! use jta_tm::Manager;
//!
//! # let folder = tempfile::tempdir()?;
//! # let path = |name| folder.path().join(name);
//! # let token = "a long random secret".replace(' ', "-");
//! // The callee. Its handler runs inside the caller's transaction.
//! let tm = Manager::open(path("billing-log"))?;
//! let invoices = Pool::new(&tm, "invoices", RedbSource::open(path("invoices.redb"))?)?;
//! let callee = Callee::new(&tm);
//! callee.allow("shop", &[&token])?;
//! let pool = invoices.clone();
//! let bill = async move |amount: String| pool.get().unwrap().put("order 1", amount).unwrap();
//! let app = Router::new()
//!     .route("/invoices/1", put(bill))
//!     .route_layer(callee.layer())
//!     .nest_service("/jta", callee.router());
//! # let runtime = tokio::runtime::Runtime::new()?;
//! # let listener = runtime.block_on(tokio::net::TcpListener::bind("127.0.0.1:0"))?;
//! # let url = format!("http://{}", listener.local_addr()?);
//! runtime.spawn(axum::serve(listener, app).into_future());
//!
//! // The caller. The peer is one more resource.
//! let tm = Manager::open(path("shop-log"))?;
//! let orders = Pool::new(&tm, "orders", RedbSource::open(path("orders.redb"))?)?;
//! let billing = Peer::new(&tm, "billing", PeerSource::new(&url, &token)?)?;
//! tm.run(|| -> Result<(), Box<dyn std::error::Error>> {
//!     orders.get()?.put("order 1", "a kettle")?;
//!     billing.send(Request::put(format!("{url}/invoices/1")).body("40 euros")?)?;
//!     Ok(())
//! })?;
//! assert!(invoices.get()?.get("order 1")?.is_some());
//! # Ok(())
//! # }
//! # #[cfg(not(feature = "tower"))] fn main() {}
//! ```
//!
//! # Four ways to send a request
//!
//! | Client | Use |
//! |---|---|
//! | none, blocking | [`Peer::send`] |
//! | reqwest | `reqwest_client` |
//! | any tower service, such as hyper's | `PeerLayer` |
//! | any other | [`Peer::request`] gives the headers, and takes the answer |
//!
//! A transaction commits only if the peer answered each of its requests. One that was lost, refused,
//! dropped or is still under way makes it roll back: run the transaction again, not the request.
//!
//! Prepare, commit and recovery always use this crate's own blocking client, which needs no runtime.
//! The repository's `docs/services.md` is the guide, and `docs/http-protocol.md` the protocol.
//!
//! # Features
//!
//! | Feature | Adds |
//! |---|---|
//! | `tls` | `https://` peers, through rustls |
//! | `tokio` | `Peer::request_async` |
//! | `reqwest` | `reqwest_client` |
//! | `tower` | `Callee`, and `PeerLayer` |

#[cfg(feature = "tower")]
mod callee;
mod client;
#[cfg(feature = "reqwest")]
mod middleware;
mod peer;
#[cfg(feature = "tower")]
mod peer_layer;
mod platform;
mod request;
#[cfg_attr(not(feature = "tower"), allow(dead_code, reason = "half of it is the callee's"))]
mod rules;
mod source;
#[cfg_attr(not(feature = "tower"), allow(dead_code, reason = "half of it is the callee's"))]
#[allow(unexpected_cfgs, reason = "the fuzzer sets `fuzzing`")]
mod wire;

#[cfg(feature = "tower")]
pub use callee::{Callee, CalleeBody, CalleeLayer, CalleeRouter, CalleeService, Caller};
pub use http;
pub use jta_tm;
pub use jta_xa;
#[cfg(feature = "reqwest")]
pub use middleware::reqwest_client;
pub use peer::Peer;
#[cfg(feature = "tower")]
pub use peer_layer::{PeerLayer, PeerService};
pub use request::PeerRequest;
pub use source::{PeerClient, PeerConnection, PeerSource};
#[cfg(feature = "reqwest")]
pub use {reqwest, reqwest_middleware};
