//! The table of a last resource. A row with a payload is a marker. A row without one is a
//! tombstone, which makes a later commit under its key fail.

use std::sync::Arc;

use jta_xa::{Marker, TransactionId, XaCode, XaError, XaResult, Xid};

use crate::dialect::{BinaryLog, Cause, Sql, from_hex, malformed};
use crate::session::SessionGuard;
use crate::{Connection, Failure, Rows, Server, Wire};

/// The most keys in one statement.
pub(crate) const BATCH: usize = 500;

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
        let session = self.table().find(xid).map(|branch| Arc::clone(&branch.session));
        let Some(session) = session else {
            self.check_xid(xid)?;
            return Err(self.not_held(xid).await);
        };
        if let Err(error) = self.create_markers().await {
            self.rollback(xid).await?;
            return Err(XaError::new(XaCode::RB_OTHER, error));
        }
        let writer = (session.facts.binary_log == BinaryLog::MariaDb).then(|| fingerprint(xid));
        let (table, key) = (&session.facts.markers, marker.transaction().as_bytes());
        let insert = self.insert(table, key, marker.payload(), writer);
        // After a heuristic answer a manager would only look for the marker, which is not there.
        // This brings the rollback that can report the heuristic outcome.
        self.commit_after(xid, &format!("{insert};")).await.map_err(|error| {
            if error.code().is_heuristic() { XaError::new(XaCode::PROTO, error) } else { error }
        })
    }

    /// See `MarkerStore::settle`.
    ///
    /// # Errors
    /// As there.
    pub async fn settle(&self, transaction: &TransactionId) -> XaResult<Option<Marker>> {
        self.check_not_inspection()?;
        self.create_markers().await?;
        let mut guard = self.lock_free_session().await?;
        let (table, key) = (guard.session.facts.markers.clone(), transaction.as_bytes());
        let condition = format!("id = {}", self.dialect().bytes(key));
        if W::SERVER == Server::MySql {
            let finished = self.commit_prepared_writer(&mut guard, &table, key).await;
            finished.map_err(|failure| self.marker_error(&failure))?;
        }
        let statements = format!("{};{}", self.touch(&table, key), self.select(&table, &condition));
        let markers = self.transact(&mut guard, &statements).await.and_then(read_markers);
        Ok(markers.map_err(|failure| self.marker_error(&failure))?.pop())
    }

    /// Commits the branch that has written the marker, if it is prepared and no session holds it.
    ///
    /// MariaDB with a binary log prepares a last resource just before it commits it. A crash between
    /// the two leaves the marker locked, so that nobody could settle the transaction. Either outcome
    /// is still lawful then, but the binary log may hold the commit already.
    async fn commit_prepared_writer(
        &self,
        guard: &mut SessionGuard<W>,
        table: &str,
        key: &[u8],
    ) -> Result<(), Failure> {
        let query = format!(
            "SET TRANSACTION ISOLATION LEVEL READ UNCOMMITTED;START TRANSACTION;\
             SELECT settled FROM {table} WHERE id = {} AND length(payload) > 0 LIMIT 1;\
             COMMIT AND NO CHAIN NO RELEASE",
            self.dialect().bytes(key)
        );
        let writer = Self::run_or_roll_back(guard, &query).await?.concat().pop();
        let Some(writer) = writer.filter(|writer| writer != b"0") else {
            return Ok(());
        };
        for (xid, _) in self.dialect().recover(guard).await? {
            if xid.global_transaction_id() == key
                && fingerprint(&xid).to_string().as_bytes() == writer
            {
                match guard.run(&self.dialect().finish(&xid, true)).await {
                    // Its own session, or another that settles, is committing it.
                    Err(failure) if self.dialect().cause(&failure) == Cause::UnknownXid => {}
                    answer => drop(answer?),
                }
            }
        }
        Ok(())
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
            if !markers.is_empty() && !self.info().is_replica() && !self.source().options.inspection
            {
                // The empty key is no transaction's.
                self.transact(&mut guard, &self.touch(&table, &[])).await?;
            }
            Ok(markers)
        };
        self.unless_no_table(markers.await)
    }

    /// See `MarkerStore::delete_markers`. Now and then it also collects tombstones.
    ///
    /// # Errors
    /// As there.
    pub async fn delete_markers(&self, transactions: &[TransactionId]) -> XaResult<()> {
        self.check_not_inspection()?;
        if !transactions.is_empty() {
            let keys: Vec<_> = transactions.iter().map(TransactionId::as_bytes).collect();
            let mut guard = self.lock_free_session().await?;
            let delete = format!("DELETE FROM {}", guard.session.facts.markers);
            let deleted = self.change_rows(&mut guard, &delete, &keys, "length(payload) > 0").await;
            self.unless_no_table(deleted)?;
        }
        Box::pin(self.collect_tombstones_if_due()).await;
        Ok(())
    }

    /// Runs `statement` on those of the rows with these keys that meet `condition`.
    pub(crate) async fn change_rows(
        &self,
        guard: &mut SessionGuard<W>,
        statement: &str,
        keys: &[&[u8]],
        condition: &str,
    ) -> Result<(), Failure> {
        for batch in keys.chunks(BATCH) {
            let keys: Vec<_> = batch.iter().map(|key| self.dialect().bytes(key)).collect();
            let statement = format!("{statement} WHERE id IN ({}) AND {condition}", keys.join(","));
            self.transact(guard, &statement).await?;
        }
        Ok(())
    }

    fn insert(&self, table: &str, key: &[u8], payload: &[u8], settled: Option<u64>) -> String {
        let (key, payload) = (self.dialect().bytes(key), self.dialect().bytes(payload));
        match settled {
            None => format!("INSERT INTO {table} (id, payload) VALUES ({key}, {payload})"),
            Some(settled) => format!(
                "INSERT INTO {table} (id, payload, settled) VALUES ({key}, {payload}, {settled})"
            ),
        }
    }

    /// Waits for whoever is inserting `key`, and leaves a tombstone if nobody has. It writes in
    /// either case: InnoDB shows a commit before it has flushed it, and our own flush then covers both.
    fn touch(&self, table: &str, key: &[u8]) -> String {
        format!("{} {}", self.insert(table, key, &[], None), self.dialect().on_duplicate_marker())
    }

    pub(crate) fn select(&self, table: &str, condition: &str) -> String {
        let (id, payload) = (self.dialect().hex("id"), self.dialect().hex("payload"));
        // Without a limit of its own, the query would take that of MySQL's `sql_select_limit`.
        format!(
            "SELECT {id}, {payload} FROM {table} WHERE {condition} AND length(payload) > 0 LIMIT {}",
            i64::MAX
        )
    }

    async fn transact(
        &self,
        guard: &mut SessionGuard<W>,
        statements: &str,
    ) -> Result<Rows, Failure> {
        let message = self.dialect().transaction(&guard.session.facts, statements);
        Self::run_or_roll_back(guard, &message).await
    }

    /// Sends a whole transaction, and leaves none open if a statement fails.
    async fn run_or_roll_back(guard: &mut SessionGuard<W>, message: &str) -> Result<Rows, Failure> {
        let answer = guard.run(message).await;
        if answer.is_err() && guard.run(W::SERVER.dialect().rollback()).await.is_err() {
            guard.session.close("the connection was closed because a rollback failed");
        }
        answer
    }

    pub(crate) fn unless_no_table<T: Default>(&self, answer: Result<T, Failure>) -> XaResult<T> {
        answer.or_else(|failure| match self.dialect().cause(&failure) {
            Cause::NoTable => Ok(T::default()),
            _ => Err(self.marker_error(&failure)),
        })
    }

    pub(crate) fn marker_error(&self, failure: &Failure) -> XaError {
        failure.context(match self.dialect().cause(failure) {
            Cause::Denied => "the account needs SELECT, INSERT, UPDATE and DELETE on jta_markers",
            _ => "cannot use the table jta_markers",
        })
    }
}

/// Tells the branches of one transaction apart. It is the 64-bit FNV-1a hash of the XID's two parts
/// without its lowest two bits, so that the column `settled` holds it with room to count.
fn fingerprint(xid: &Xid) -> u64 {
    let bytes = xid.global_transaction_id().iter().chain(xid.branch_qualifier());
    let step = |hash: u64, byte: &u8| (hash ^ u64::from(*byte)).wrapping_mul(0x0100_0000_01b3);
    bytes.fold(0xcbf2_9ce4_8422_2325, step) >> 2
}

pub(crate) fn read_markers(rows: Rows) -> Result<Vec<Marker>, Failure> {
    let read = |row: &Vec<Vec<u8>>| {
        let [id, payload] = row.as_slice() else { return Err(malformed()) };
        let transaction = TransactionId::new(&from_hex(id)?).map_err(|_| malformed())?;
        Ok(Marker::new(transaction, from_hex(payload)?))
    };
    rows.iter().map(read).collect()
}
