//! sqlx's raw connection and SeaORM, as an application uses them. The files `raw.rs` and `sea_orm.rs`
//! are compiled once for each server.

#![allow(clippy::duplicate_mod, reason = "each copy has its own server")]

mod bank;
mod mysql;
mod postgres;
