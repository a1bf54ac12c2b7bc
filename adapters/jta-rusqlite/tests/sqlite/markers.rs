//! What the resource suite does not ask of the markers.

use std::time::Duration;

use jta_rusqlite::SqliteSource;
use jta_xa::{Flags, Marker, MarkerStore, TransactionId, XaDataSource, XaResource, Xid};

use crate::shop::{Shop, fails};

#[test]
fn nobody_settles_past_a_branch_that_has_ended_even_if_it_ran_no_statement() {
    let shop = Shop::new();
    let source = SqliteSource::open(shop.file()).unwrap().busy_timeout(Duration::from_millis(50));
    let (frozen, recovery) = (source.connect().unwrap(), source.connect().unwrap());
    let xid = Xid::new(1, b"frozen", b"").unwrap();
    let marker = Marker::new(xid.transaction_id().unwrap(), b"payload".to_vec());
    frozen.start(&xid, Flags::NONE).unwrap();
    frozen.end(&xid, Flags::SUCCESS).unwrap();
    fails(recovery.settle(marker.transaction()), "locked");
    frozen.commit_with_marker(&xid, &marker).unwrap();
    assert_eq!(recovery.settle(marker.transaction()).unwrap(), Some(marker));
}

#[test]
fn the_newest_thousand_tombstones_stay_and_so_does_every_marker() {
    let shop = Shop::new();
    let rows = "INSERT INTO jta_markers VALUES (x'01', x'02', 0);
        WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 999)
        INSERT INTO jta_markers SELECT CAST('old' || i AS blob), x'', i FROM n";
    shop.outsider().execute_batch(rows).unwrap();
    let store = SqliteSource::open(shop.file()).unwrap().connect().unwrap();
    for (key, oldest) in [(b"a", 1), (b"b", 2)] {
        assert_eq!(store.settle(&TransactionId::new(key).unwrap()).unwrap(), None);
        let query = "SELECT count(*), min(settled) FROM jta_markers WHERE length(payload) = 0";
        let found = shop.outsider().query_one(query, [], |row| <(u32, u32)>::try_from(row));
        assert_eq!(found, Ok((1000, oldest)));
    }
    assert_eq!(store.markers(&[1]).unwrap().len(), 1);
}

#[test]
fn the_identity_moves_with_the_file() {
    let folder = tempfile::tempdir().unwrap();
    let identity = |name| {
        let source = SqliteSource::open(folder.path().join(name)).unwrap();
        source.connect().unwrap().info().identity().to_owned()
    };
    let first = identity("a.db");
    std::fs::rename(folder.path().join("a.db"), folder.path().join("b.db")).unwrap();
    assert_eq!(identity("b.db"), first);
    assert_ne!(identity("a.db"), first);
}
