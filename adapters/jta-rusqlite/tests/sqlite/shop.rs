//! A SQLite file beside an embedded store that has two-phase commit.

use std::path::PathBuf;
use std::time::Duration;

use jta_pool::Pool;
use jta_redb::RedbSource;
use jta_rusqlite::SqliteSource;
use jta_rusqlite::rusqlite::Connection;
use jta_tm::{BoxError, Manager};
use tempfile::TempDir;

pub(crate) type Result<T = ()> = std::result::Result<T, BoxError>;

pub(crate) struct Shop {
    pub(crate) orders: Pool<SqliteSource>,
    pub(crate) stock: Pool<RedbSource>,
    pub(crate) tm: Manager,
    pub(crate) folder: TempDir,
}

impl Shop {
    pub(crate) fn new() -> Self {
        Self::with_busy_timeout(Duration::from_secs(3600))
    }

    pub(crate) fn with_busy_timeout(timeout: Duration) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let tm = Manager::open(folder.path().join("log")).unwrap();
        let source = SqliteSource::open(folder.path().join("shop.db")).unwrap();
        let orders = Pool::new(&tm, "orders", source.busy_timeout(timeout)).unwrap();
        let source = RedbSource::open(folder.path().join("stock.redb")).unwrap();
        let stock = Pool::new(&tm, "stock", source).unwrap();
        let shop = Self { orders, stock, tm, folder };
        shop.sql("CREATE TABLE orders (id integer PRIMARY KEY)").unwrap();
        shop
    }

    pub(crate) fn file(&self) -> PathBuf {
        self.folder.path().join("shop.db")
    }

    /// A connection that is not the adapter's.
    pub(crate) fn outsider(&self) -> Connection {
        Connection::open(self.file()).unwrap()
    }

    pub(crate) fn sql(&self, sql: &str) -> Result {
        Ok(self.orders.get()?.execute_batch(sql)?)
    }

    /// Writes one entry to each of the two.
    pub(crate) fn order(&self, id: u32) -> Result {
        self.stock.get()?.put(id.to_string(), "reserved")?;
        self.sql(&format!("INSERT INTO orders VALUES ({id})"))
    }

    /// How many entries each of the two has.
    pub(crate) fn counts(&self) -> (u32, usize) {
        let orders = self.outsider().query_one("SELECT count(*) FROM orders", [], |row| row.get(0));
        (orders.unwrap(), self.stock.get().unwrap().scan("").unwrap().len())
    }
}

#[track_caller]
pub(crate) fn fails<T, E: ToString>(result: std::result::Result<T, E>, words: &str) {
    let message = result.err().expect("it has succeeded").to_string();
    assert!(message.contains(words), "{message}");
}
