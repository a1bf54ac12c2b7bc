//! Whether a server is fit for transactions.
//!
//! A *fault* makes [`Source::check`] fail, and with it a registration. A *risk* can lose
//! acknowledged work too, but an application may have chosen it. A source warns of its risks once,
//! and only a source for inspection fails on them.

use std::sync::atomic::Ordering;

use jta_xa::{Flags, XaCode, XaError, XaResult};

use crate::dialect::Sql;
use crate::{Connection, Failure, Source, Wire};

impl<W: Wire> Source<W> {
    /// Checks that the server is fit for two-phase commit and for recovery.
    ///
    /// # Errors
    /// `XAER_RMERR` with every setting to change; `XAER_RMFAIL`.
    pub async fn check(&self) -> XaResult<()> {
        self.prefer_primary();
        let connection = self.connect().await?;
        let mut problems = connection.problems(self.options.inspection).await?;
        if connection.info().is_replica() {
            problems.push("it is a replica or read-only: connect to the primary".to_owned());
        } else if self.options.inspection {
            let mut guard = connection.lock_free_session().await?;
            let facts = guard.session.facts.clone();
            let sql: &mut dyn Sql = &mut guard;
            problems
                .extend(connection.dialect().missing_privileges(sql, &facts, &self.options).await?);
        }
        if problems.is_empty() {
            return connection.recover(Flags::FULL_SCAN).await.map(drop);
        }
        let text = format!("{} is not fit: {}", self.url(), problems.join("; "));
        Err(XaError::new(XaCode::RM_ERR, text))
    }
}

impl<W: Wire> Connection<W> {
    /// Warns of the server's faults and risks, unless this source has done so. A scan calls it,
    /// since every kind of registration leads to one.
    pub(crate) async fn warn_once(&self) {
        let source = self.source();
        if source.options.inspection || source.has_warned().swap(true, Ordering::Relaxed) {
            return;
        }
        let database = source.url();
        match self.problems(true).await {
            Ok(problems) if problems.is_empty() => {}
            Ok(problems) => {
                let problems = problems.join("; ");
                tracing::warn!(%database, problems, "the database can lose or split transactions");
            }
            Err(error) => tracing::warn!(%database, %error, "cannot read the database's settings"),
        }
    }

    async fn problems(&self, with_risks: bool) -> XaResult<Vec<String>> {
        let mut guard = self.lock_free_session().await?;
        let mut problems = self.dialect().faults(&mut guard, &self.source().options).await?;
        if with_risks {
            problems.extend(self.dialect().risks(&mut guard).await?);
        }
        Ok(problems)
    }

    pub(crate) fn check_not_inspection(&self) -> Result<(), XaError> {
        if self.source().options.inspection {
            return Err(XaError::new(XaCode::PROTO, "a source for inspection changes nothing"));
        }
        Ok(())
    }
}

/// Names the first few of `rows`, which hold one name each.
pub(crate) fn some_names(rows: &[Vec<Vec<u8>>]) -> Result<String, Failure> {
    const SHOWN: usize = 5;
    let name = |row: &Vec<Vec<u8>>| match row.as_slice() {
        [name] => Ok(format!("{:?}", String::from_utf8_lossy(name))),
        _ => Err(crate::dialect::malformed()),
    };
    let names = rows.iter().take(SHOWN).map(name).collect::<Result<Vec<_>, _>>()?.join(", ");
    Ok(match rows.len().saturating_sub(SHOWN) {
        0 => names,
        more => format!("{names} and {more} more"),
    })
}
