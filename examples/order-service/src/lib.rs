//! An example service that keeps orders in PostgreSQL and what customers owe in MariaDB. An order
//! is in both or in neither, also when its client hangs up or the service is killed.
//!
//! ```text
//! ORDERS_URL=postgres://app@localhost/shop BILLING_URL=mysql://app@localhost/billing \
//!     cargo run -p order-service -- txlog 127.0.0.1:3000
//! curl 127.0.0.1:3000/orders --json '{"id": 1, "customer": "ada", "item": "kettle", "cents": 4000}'
//! ```
//!
//! Read [`router`] first, which gives each request its transaction, and then [`Shop::place`].

mod http;
mod shop;

pub use http::router;
pub use shop::{CREDIT_LIMIT, Order, OrderError, Shop};
