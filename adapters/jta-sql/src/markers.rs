//! The table of a last resource. A row with a payload is a marker; one without bars its key.

use jta_xa::{Marker, TransactionId, XaCode, XaError, XaResult, Xid};

use crate::dialect::{Cause, Sql, from_hex, malformed};
use crate::session::SessionGuard;
use crate::{Connection, Failure, Rows, Wire};

/// The most keys in one `DELETE`.
const DELETE_BATCH: usize = 500;

impl<W: Wire> Connection<W> {
    /// Makes sure that the table exists. Looking first spares an account the right to create it.
    pub(crate) async fn create_markers(&self) -> XaResult<()> {
        if self.table().has_markers {
            return Ok(());
        }
        let mut guard = self.lock_free_session().await?;
        let table = guard.session.facts.markers.clone();
        let probe = format!("SELECT id FROM {table} WHERE false");
        match guard.run(&probe).await {
            Err(failure) if self.dialect().cause(&failure) == Cause::NoTable => {
                let create = self.dialect().create_markers(&table);
                // Of two sessions that create the table at once, one may fail.
                if let Err(failure) = self.transact(&mut guard, &create).await
                    && guard.run(&probe).await.is_err()
                {
                    return Err(failure.context(format_args!("cannot run `{create}`")));
                }
            }
            found => drop(found.map_err(|failure| self.marker_error(&failure))?),
        }
        self.table().has_markers = true;
        Ok(())
    }

    /// See `MarkerStore::commit_with_marker`.
    ///
    /// # Errors
    /// As there.
    pub async fn commit_with_marker(&self, xid: &Xid, marker: &Marker) -> XaResult<()> {
        if marker.payload().is_empty() {
            return Err(XaError::new(XaCode::INVAL, "a marker's payload is never empty"));
        }
        let table = self.table().find(xid).map(|branch| branch.session.facts.markers.clone());
        let Some(table) = table else {
            self.check_xid(xid)?;
            return Err(self.not_held(xid).await);
        };
        if let Err(error) = self.create_markers().await {
            self.rollback(xid).await?;
            return Err(XaError::new(XaCode::RB_OTHER, error));
        }
        let insert = self.insert(&table, marker.transaction().as_bytes(), marker.payload());
        // After a heuristic answer a manager would only look for the marker, which is not there.
        // This brings the rollback that can report the damage.
        self.commit_after(xid, &format!("{insert};")).await.map_err(|error| {
            if error.code().is_heuristic() { XaError::new(XaCode::PROTO, error) } else { error }
        })
    }

    /// See `MarkerStore::settle`.
    ///
    /// # Errors
    /// As there.
    pub async fn settle(&self, transaction: &TransactionId) -> XaResult<Option<Marker>> {
        self.create_markers().await?;
        let mut guard = self.lock_free_session().await?;
        let (table, key) = (guard.session.facts.markers.clone(), transaction.as_bytes());
        let condition = format!("id = {}", self.dialect().bytes(key));
        let statements = format!("{};{}", self.touch(&table, key), self.select(&table, &condition));
        let markers = self.transact(&mut guard, &statements).await.and_then(read_markers);
        Ok(markers.map_err(|failure| self.marker_error(&failure))?.pop())
    }

    /// See `MarkerStore::markers`.
    ///
    /// # Errors
    /// As there.
    pub async fn markers(&self, prefix: &[u8]) -> XaResult<Vec<Marker>> {
        let mut guard = self.lock_free_session().await?;
        let table = guard.session.facts.markers.clone();
        let last = [prefix, &[0xff; Xid::MAX_GTRID_SIZE]].concat();
        let (first, last) = (self.dialect().bytes(prefix), self.dialect().bytes(&last));
        let query = self.select(&table, &format!("id BETWEEN {first} AND {last}"));
        let markers = async {
            let markers = read_markers(guard.run(&query).await?)?;
            if !markers.is_empty() && !self.info().is_replica() {
                // The empty key is no transaction's.
                self.transact(&mut guard, &self.touch(&table, &[])).await?;
            }
            Ok(markers)
        };
        self.unless_no_table(markers.await)
    }

    /// See `MarkerStore::delete_markers`.
    ///
    /// # Errors
    /// As there.
    pub async fn delete_markers(&self, transactions: &[TransactionId]) -> XaResult<()> {
        for batch in transactions.chunks(DELETE_BATCH) {
            let keys: Vec<_> = batch.iter().map(|id| self.dialect().bytes(id.as_bytes())).collect();
            let mut guard = self.lock_free_session().await?;
            let delete = format!(
                "DELETE FROM {} WHERE id IN ({}) AND length(payload) > 0",
                guard.session.facts.markers,
                keys.join(",")
            );
            self.unless_no_table(self.transact(&mut guard, &delete).await)?;
        }
        Ok(())
    }

    fn insert(&self, table: &str, key: &[u8], payload: &[u8]) -> String {
        let (key, payload) = (self.dialect().bytes(key), self.dialect().bytes(payload));
        format!("INSERT INTO {table} (id, payload) VALUES ({key}, {payload})")
    }

    /// Waits for whoever is inserting `key`, and bars it if nobody has. It writes in either case:
    /// InnoDB shows a commit before it has flushed it, and our own flush then covers both.
    fn touch(&self, table: &str, key: &[u8]) -> String {
        format!("{} {}", self.insert(table, key, &[]), self.dialect().on_duplicate_marker())
    }

    fn select(&self, table: &str, condition: &str) -> String {
        let (id, payload) = (self.dialect().hex("id"), self.dialect().hex("payload"));
        format!("SELECT {id}, {payload} FROM {table} WHERE {condition} AND length(payload) > 0")
    }

    async fn transact(
        &self,
        guard: &mut SessionGuard<W>,
        statements: &str,
    ) -> Result<Rows, Failure> {
        let answer = guard.run(&self.dialect().transaction(statements)).await;
        if answer.is_err() && guard.run("ROLLBACK").await.is_err() {
            guard.session.close("the connection was closed because a rollback failed");
        }
        answer
    }

    fn unless_no_table<T: Default>(&self, answer: Result<T, Failure>) -> XaResult<T> {
        answer.or_else(|failure| match self.dialect().cause(&failure) {
            Cause::NoTable => Ok(T::default()),
            _ => Err(self.marker_error(&failure)),
        })
    }

    fn marker_error(&self, failure: &Failure) -> XaError {
        failure.context(match self.dialect().cause(failure) {
            Cause::Denied => "the account needs SELECT, INSERT, UPDATE and DELETE on jta_markers",
            _ => "cannot use the table jta_markers",
        })
    }
}

fn read_markers(rows: Rows) -> Result<Vec<Marker>, Failure> {
    let read = |row: &Vec<Vec<u8>>| {
        let [id, payload] = row.as_slice() else { return Err(malformed()) };
        let transaction = TransactionId::new(&from_hex(id)?).map_err(|_| malformed())?;
        Ok(Marker::new(transaction, from_hex(payload)?))
    };
    rows.iter().map(read).collect()
}
