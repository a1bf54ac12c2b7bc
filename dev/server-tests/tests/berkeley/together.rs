//! Berkeley DB and PostgreSQL in one transaction.

use std::time::Duration;

use jta_pool::Pool;
use jta_postgres::PgSource;
use jta_servers::{Postgres, wait_until};
use jta_tm::{Attribute, Error, ErrorKind, Manager};
use jta_xa::{BoxError, Flags, XaDataSource, XaResource};

use crate::process::isolated;
use crate::records::{self, Records};

#[test]
fn berkeley_db_and_postgresql_commit_and_roll_back_together() {
    isolated(|folder| {
        let database = Postgres::shared().database();
        database.sql("CREATE TABLE orders (id int UNIQUE DEFERRABLE INITIALLY DEFERRED)");
        let records = Records::open(records::source(folder)).unwrap();
        let tm = Manager::open(folder.join("transactions")).unwrap();
        let berkeley = Pool::new(&tm, "berkeley", records.source.clone()).unwrap();
        let orders = Pool::new(&tm, "orders", PgSource::new(database.url()).unwrap()).unwrap();
        let write = |record: u32, order: i32| -> Result<(), BoxError> {
            records::put(&berkeley.get()?, record, "written")?;
            orders.get()?.execute("INSERT INTO orders VALUES ($1)", &[&order])?;
            Ok(())
        };
        let kind = |error: BoxError| error.downcast::<Error>().unwrap().kind();

        tm.run(|| write(1, 1)).unwrap();
        let refused = tm.run(|| write(2, 2).and(Err::<(), _>("changed my mind".into())));
        assert_eq!(refused.unwrap_err().to_string(), "changed my mind");
        // PostgreSQL finds the duplicate only when it is asked for its vote.
        assert_eq!(kind(tm.run(|| write(3, 1)).unwrap_err()), ErrorKind::Rollback);

        let written = [1, 2, 3].map(|record| records.committed(record).unwrap().is_some());
        assert_eq!(written, [true, false, false]);
        assert_eq!(database.sql("SELECT id FROM orders"), "1");

        // A timeout frees Berkeley DB's lock while the owner of the transaction does nothing.
        let other = || tm.scope(Attribute::RequiresNew).run(|| write(4, 5));
        let late = tm.scope(Attribute::Required).timeout(Duration::from_secs(1)).run(|| {
            let written = write(4, 4);
            wait_until("the lock is free", || other().is_ok());
            written
        });
        assert!(late.is_err());
        assert_eq!(database.sql("SELECT id FROM orders ORDER BY id"), "1\n5");

        // No lock is left either, which would have made these records read as absent.
        tm.run(|| write(2, 2).and_then(|()| write(3, 3))).unwrap();
        assert_eq!(database.prepared(), [""; 0]);
        assert_eq!(records.source.connect().unwrap().recover(Flags::FULL_SCAN).unwrap(), []);
    });
}
