//! The rules of two-phase commit. Nothing here does I/O, takes a lock or reads a clock.
//!
//! | File | Decides |
//! |---|---|
//! | `branch` | what each XA answer means for one branch, and which call follows |
//! | `machine` | the steps of one completion, its outcome, and what it leaves for recovery |
//! | `superior` | when two imported transactions are the same branch |
//! | `unfinished` | what recovery and an operator may do with the branches that are left |
//! | `deadlock` | which transactions wait for each other, and which of them rolls back |
//!
//! Other layers can read a branch's state, but only this one can change it.

mod branch;
mod deadlock;
mod machine;
mod superior;
mod unfinished;

pub(crate) use branch::{Branch, BranchState, Call, Reply};
pub(crate) use deadlock::{Detector, Edge, Member, Node, Reason, Report, Stage, Survey, Victim};
pub(crate) use machine::{Intent, Machine, Outcome, Remainder, Step, Write, Written};
pub(crate) use superior::Superior;
pub(crate) use unfinished::{Retry, Unfinished};
