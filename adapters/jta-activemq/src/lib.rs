//! ActiveMQ queues as an XA resource: take a message, write a row and send a message, all or
//! nothing, whatever crashes and when. It speaks OpenWire to ActiveMQ Classic, with no Java and no
//! C library.
//!
//! You do not need it if a message may be handled twice without harm: acknowledge it after your
//! database has committed, with any STOMP or AMQP client. It is no general JMS client either: it
//! has queues, but no topics, selectors or failover lists.
//!
//! ```no_run
//! use std::time::Duration;
//!
//! use jta_activemq::{ActiveMqSource, Message};
//! use jta_pool::Pool;
//! use jta_tm::Manager;
//!
//! # fn main() -> Result<(), Box<dyn std::error::Error + Send + Sync>> {
//! let tm = Manager::open("txlog")?;
//! let broker = Pool::new(&tm, "broker", ActiveMqSource::new("activemq://localhost:61616")?)?;
//!
//! tm.run(|| -> Result<(), Box<dyn std::error::Error + Send + Sync>> {
//!     let queues = broker.get()?;
//!     if let Some(order) = queues.receive("orders", Duration::from_secs(1))? {
//!         // Work on other pools here is part of the same transaction.
//!         let text = order.as_text().ok_or("an order must be text")?;
//!         queues.send("shipments", &Message::text(text).with_property("express", true))?;
//!     }
//!     Ok(())
//! })?;
//! # Ok(())
//! # }
//! ```
//!
//! The queue commits after the databases, so whoever gets a message finds the rows that were
//! written with it. A message whose transaction rolls back, or whose consumer dies, is delivered
//! again; after seven failed deliveries it goes to the broker's dead-letter queue. A
//! transaction may take many messages. A message gets its last two deliveries alone, so that one
//! which always fails does not take the rest of its batch along. Nothing is prefetched, so an idle
//! connection keeps no message from other consumers.
//!
//! # The URL
//!
//! `activemq://[user:password@]HOST[:PORT][?name=value&…]`, percent-encoded. The port is 61616
//! unless given.
//!
//! | Parameter | Default | Meaning |
//! |---|---|---|
//! | `user`, `password` | none | the login, in place of the one before `@` |
//! | `sslmode` | `disable` | `verify-full` or `require` for TLS; both verify the certificate and the host's name |
//! | `sslrootcert` | the system's | a PEM file of the authorities to trust; turns TLS on |
//! | `timeout_ms` | 30000 | how long connecting, a reply or silence may take before the connection is closed |
//! | `max_frame_size` | 104857600 | the most bytes in a frame from the broker, from 64 KiB to 1 GiB; a frame that is sent has 8 KiB less |
//! | `max_redeliveries` | 6 | how often a message is delivered again before it goes to the dead-letter queue, or `unlimited` |
//! | `redelivery_delay_ms` | 1000 | how long `receive` holds back a message that was delivered before; a transaction waits once |
//! | `identity` | see below | a name for the broker's store, of your own choosing |
//!
//! # The queue `jta.identity`
//!
//! Recovery must know whether an address still leads to the same data, and a broker has no lasting
//! id. So the first connection leaves one message with a random id in the queue `jta.identity`,
//! and each later one reads it. Leave that message there. If the account may not use that queue,
//! set `identity` instead, and give every store a different one.
//!
//! # Required broker configuration
//!
//! If the broker restarts while a receive is prepared, its KahaDB store counts that message off
//! twice, and from the start after that one it holds back a message of the queue. A queue that the
//! broker's `activemq.xml` declares is spared, so declare each one that you receive from, by its
//! full name. The adapter cannot check this.
//!
//! ```xml
//! <destinationPolicy>
//!   <policyMap>
//!     <policyEntries>
//!       <policyEntry queue=">" expireMessagesPeriod="0"/>
//!     </policyEntries>
//!   </policyMap>
//! </destinationPolicy>
//! <destinations>
//!   <queue physicalName="orders"/>
//! </destinations>
//! ```
//!
//! The broker opens a declared queue a moment before it recovers prepared branches. Whatever reads
//! the queue in that moment makes their messages deliverable a second time. So the policy turns off
//! the periodic search for expired messages, and no JMX tool may browse the queue during a start.
//! With the default settings, the broker opens queues named like `Consumer.shop.orders` just as
//! early, and first searches them 30 seconds later.
//!
//! If a broker has logged `Recovered prepared XA TX` without this configuration, stop it and remove
//! `db.data`, `db.redo` and `db.free` from the store's folder once. It then builds its index anew
//! from the journal, and delivers what it held back.
//!
//! The broker must also keep its defaults `persistent="true"` and
//! `journalDiskSyncStrategy="always"`. It does not tell its clients about either.
//!
//! Tested with ActiveMQ 5.17.2 on KahaDB, and not with Artemis or a JDBC store.
//!
//! # Features
//!
//! | Feature | Adds |
//! |---|---|
//! | `async` | `AsyncActiveMqSource`, with its connection and client, for any runtime |
//! | `tls` | TLS through rustls |
//!
//! Each connection, blocking or async, has one thread of its own for its socket and keep-alives.
//! A forked child has no such thread, so there every call on an inherited connection fails.

#[cfg(feature = "async")]
mod asynchronous;
mod blocking;
mod branch;
mod channel;
mod completion_lock;
mod consumer;
mod error;
mod event_loop;
mod identity;
mod password;
mod queue;
mod redelivery;
mod resource;
mod session;
mod settings;
#[cfg(feature = "tls")]
mod tls;
mod transport;
mod wire;

#[cfg(feature = "async")]
pub use asynchronous::{AsyncActiveMqClient, AsyncActiveMqConnection, AsyncActiveMqSource};
pub use blocking::{ActiveMqClient, ActiveMqConnection, ActiveMqSource};
pub use error::Error;
pub use jta_xa;
pub use wire::{Body, Message, Value};
