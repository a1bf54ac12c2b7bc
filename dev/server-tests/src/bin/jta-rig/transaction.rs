//! One transaction that puts a row in the table `item` of the resources `a` and `b`.

use jta_log::FileLog;
use jta_mysql::{MySqlSource, Queryable};
use jta_pool::Pool;
use jta_postgres::PgSource;
use jta_redb::RedbSource;
use jta_tm::Manager;
use jta_xa::BoxError;

use crate::tripwire::Wired;

const INSERT: &str = "INSERT INTO item VALUES (1)";

type Write = Box<dyn Fn() -> Result<(), BoxError>>;

/// The shapes are `flat`; `last`, where `b` is the last resource; and `tree`, where `b` belongs to a
/// subordinate manager. The logs are the folders `log` and `sub`.
pub(crate) fn run(shape: &str, a: &str, b: &str) -> Result<(), BoxError> {
    let tm = manager("log")?;
    let write_a = writer(&tm, "a", a, false)?;
    let write_b: Write = if shape == "tree" {
        let sub = manager("sub")?;
        let (write, pool) = (
            writer(&sub, "b", b, false)?,
            Pool::new(&tm, "sub", sub.subordinate_for("head office")?)?,
        );
        Box::new(move || pool.get()?.run(&write))
    } else {
        writer(&tm, "b", b, shape == "last")?
    };
    tm.run(|| write_a().and_then(|()| write_b()))
}

fn manager(folder: &'static str) -> Result<Manager, BoxError> {
    Ok(Manager::with_log(Wired(folder, FileLog::open(folder)?))?)
}

fn writer(tm: &Manager, name: &'static str, url: &str, last: bool) -> Result<Write, BoxError> {
    Ok(if let Some(path) = url.strip_prefix("redb:") {
        let pool = Pool::new(tm, name, Wired(name, RedbSource::open(path)?))?;
        Box::new(move || Ok(pool.get()?.put("item", "1")?))
    } else if url.starts_with("mysql:") {
        let source = MySqlSource::new(url)?;
        let pool =
            Pool::new(tm, name, Wired(name, if last { source.last_resource() } else { source }))?;
        Box::new(move || Ok(pool.get()?.query_drop(INSERT)?))
    } else {
        let source = PgSource::new(url)?;
        let pool =
            Pool::new(tm, name, Wired(name, if last { source.last_resource() } else { source }))?;
        Box::new(move || Ok(pool.get()?.batch_execute(INSERT)?))
    })
}
