//! The rules of deadlock detection.
//!
//! | File | Decides |
//! |---|---|
//! | `graph` | who is deadlocked, and who must roll back |
//! | `survey` | which edges follow from what one instance has seen in one look |
//! | `report` | how an instance shows those to the others |
//! | `detector` | when edges from different moments prove a deadlock |

mod detector;
mod graph;
mod report;
mod survey;
#[cfg(test)]
mod tests;

pub(crate) use detector::{Detector, Victim};
pub(crate) use graph::{Edge, Node, Reason, Stage};
pub(crate) use report::Report;
pub(crate) use survey::{Member, Survey};
