//! A tower layer that runs each HTTP request in a transaction, and commits before the response
//! leaves.
//!
//! Without the layer, each write of this handler commits by itself, and a refused payment leaves its
//! order behind. The line that adds the layer is the only change:
//!
//! ```
//! use axum::{Router, extract::State, routing::post};
//! use http::StatusCode;
//! use jta_pool::Pool;
//! use jta_redb::RedbSource;
//! use jta_tower::TransactionLayer;
//!
//! type Pools = (Pool<RedbSource>, Pool<RedbSource>);
//!
//! async fn place(State((orders, billing)): State<Pools>, cents: String) -> StatusCode {
//!     let put = |pool: &Pool<RedbSource>| pool.get().is_ok_and(|it| it.put("1", &cents).is_ok());
//!     match put(&orders) && cents.len() < 5 && put(&billing) {
//!         true => StatusCode::CREATED,
//!         false => StatusCode::PAYMENT_REQUIRED,
//!     }
//! }
//!
//! # #[tokio::main(flavor = "current_thread")] async fn main() -> Result<(), jta_tm::BoxError> {
//! # use tower::ServiceExt;
//! # let folder = tempfile::tempdir()?;
//! # let path = |name| folder.path().join(name);
//! let tm = jta_tm::Manager::open(path("txlog"))?;
//! let orders = Pool::new(&tm, "orders", RedbSource::open(path("orders.redb"))?)?;
//! let billing = Pool::new(&tm, "billing", RedbSource::open(path("billing.redb"))?)?;
//! let service = Router::new()
//!     .route("/orders", post(place))
//!     .route_layer(TransactionLayer::new(&tm)) // This line.
//!     .with_state((orders.clone(), billing));
//!
//! let response = service.oneshot(http::Request::post("/orders").body("99999".to_owned())?).await?;
//! assert_eq!(response.status(), StatusCode::PAYMENT_REQUIRED);
//! assert_eq!(orders.get()?.get("1")?, None);
//! # Ok(()) }
//! ```
//!
//! # What the client gets
//!
//! | The handler | The transaction | The response |
//! |---|---|---|
//! | answers with a status below 400 | commits | the handler's |
//! | answers with any other, or with a gRPC error in its headers | rolls back | the handler's |
//! | answers with success | cannot commit, or was marked for rollback | 503, with `jta-outcome: rolled-back`. The client may send the request again. |
//! | is never called | cannot begin, as when the manager is draining | the same |
//! | answers | may have committed, in whole or in part | 500, with `jta-outcome: unknown`. The client must find out before it sends the request again. |
//! | fails or panics | rolls back | none: the error or the panic goes on |
//!
//! [`TransactionLayer::commit_if`] chooses other responses that commit. The layer's own responses have
//! no body, and nothing of the handler's. The cause is a `tracing` warning, and it is in the
//! response's extensions as a [`jta_tm::Error`], from which an outer layer can write a body.
//!
//! The layer never runs a request twice. A handler that may lose a deadlock can have its client try
//! again, or do without the layer and use `#[transactional(retries = …)]`.
//!
//! # A client that hangs up
//!
//! The server drops the request's future. Before the handler has answered, that rolls the transaction
//! back. Afterwards the manager finishes the commit. Either way all of the work happens or none.
//!
//! A timeout layer **outside** this one drops the future in the same way, and then answers 408 or 503
//! for a commit that may go through. Put it inside, so that its answer rolls back, or use
//! [`TransactionLayer::timeout`]. With axum, the layer that is added first is the inner one.
//!
//! # Other tasks and threads
//!
//! What the handler spawns has no transaction, so its writes commit by themselves.
//! [`hand_over`](jta_tm::Manager::hand_over) gives the transaction to a future. Blocking code under
//! `spawn_blocking`, as for diesel or rusqlite, resumes it:
//!
//! ```
//! use jta_tm::{BoxError, Status, TransactionManager, UserTransaction};
//!
//! # #[tokio::main(flavor = "current_thread")] async fn main() -> Result<(), BoxError> {
//! # let tm = jta_tm::Manager::with_log(jta_tm::MemoryLog::new())?;
//! # tm.run_async(async {
//! let (tm, transaction) = (tm.clone(), tm.transaction().ok_or("the layer is missing")?);
//! tokio::task::spawn_blocking(move || -> Result<(), BoxError> {
//!     tm.resume(transaction)?;
//!     assert_eq!(tm.status(), Status::Active); // A blocking pool works in it here.
//!     tm.suspend()?;
//!     Ok(())
//! })
//! .await?
//! # }).await }
//! ```
//!
//! # A body that streams
//!
//! The transaction ends when the handler returns the response's head. The body is still polled in
//! that transaction, so whatever it asks of a pool fails, and nothing commits by itself. To read from
//! a database while streaming, give that work a scope with `RequiresNew` or `NotSupported`.
//!
//! # Inside another transaction
//!
//! A request that has a transaction already joins it, as under the layer of `jta-http`, which goes
//! outside this one. A response that would roll back then marks that transaction for rollback, and
//! its owner ends it. If the layer is read-only or has an isolation level, the caller must have begun
//! its transaction with the same. Otherwise the answer is 500, with `jta-outcome: rolled-back`.

mod body;
mod layer;
mod response;

pub use body::TransactionBody;
pub use http;
pub use http_body;
pub use jta_tm;
pub use layer::{TransactionLayer, TransactionService};
pub use response::OUTCOME;
