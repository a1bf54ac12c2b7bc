//! Running transactions, from `begin` to the last after-completion callback.
//!
//! | File | Job |
//! |---|---|
//! | `tx` | a transaction's state, what all transactions of a manager share, and `begin` |
//! | `table`, `imports` | find the transactions in flight, by id and by a superior's XID |
//! | `enlistments`, `synchronizations` | the two lists that a transaction keeps |
//! | `context`, `frame`, `task_slots` | which transaction the running code belongs to |
//! | `enlist` | `start` and `end` the branches for the application |
//! | `characteristics` | start the branches of a transaction that is read-only or has an isolation level |
//! | `holds`, `snapshot` | share holds among readers, and open one snapshot under a hold |
//! | `callbacks` | register and run synchronizations and after-commit actions |
//! | `nesting`, `savepoints` | open nested scopes, and keep or undo their work |
//! | `ownership` | who may end a transaction |
//! | `completion` | commit or roll back: do what the protocol machine asks |
//! | `result` | put an outcome into words for the caller |
//! | `shared_vote` | end a subordinate on a shared log, which another instance may have finished |
//! | `timeout` | deadlines, and rolling back without the transaction's user |
//! | `deadlock`, `survey`, `borrowers` | look for deadlocks; read what each transaction and each pool's caller is doing |
//! | `traits`, `async_traits` | the `Transaction` traits of `jta-api` |
//! | `lifecycle`, `stats` | open, drain and shut down; count |

#[cfg(feature = "tokio")]
mod async_traits;
mod borrowers;
mod callbacks;
mod characteristics;
mod completion;
mod context;
mod deadlock;
mod enlist;
mod enlistments;
mod frame;
mod holds;
mod imports;
mod lifecycle;
mod nesting;
mod ownership;
mod result;
mod retries;
mod savepoints;
mod shared_vote;
mod snapshot;
pub(crate) mod stats;
mod survey;
mod synchronizations;
mod table;
mod task_slots;
mod timeout;
mod traits;
mod tx;

pub(crate) use deadlock::is_worth_retrying;
pub(crate) use frame::{Attachment, Frame};
pub(crate) use imports::Import;
pub(crate) use result::CompletionResult;
pub use stats::{Latency, Stats};
pub(crate) use synchronizations::Action;
pub(crate) use tx::{Coordinator, ShardHandles, Tx};
