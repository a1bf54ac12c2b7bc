//! Creating, recognising and reading the log's tables.

use std::str::FromStr;

use jta_log::{Contents, Incarnation, LogError, LogErrorKind, LogId, MarkerSite, Record, Serial};
use tokio_postgres::SimpleQueryRow;
use tokio_postgres::error::SqlState;

use crate::database::Database;

pub(crate) const FORMAT: i32 = 1;

/// What the loser of a race to create the tables is told.
pub(crate) const EXISTS: [SqlState; 4] = [
    SqlState::UNIQUE_VIOLATION,
    SqlState::DUPLICATE_TABLE,
    SqlState::DUPLICATE_OBJECT,
    SqlState::DUPLICATE_FUNCTION,
];

/// The id of the log, which is created if there is none.
pub(crate) fn find_or_create(database: &mut Database) -> Result<LogId, LogError> {
    match find(database) {
        Err(error) if error.kind() == LogErrorKind::NotFound => {}
        found => return found,
    }
    let (schema, id) = (include_str!("schema.sql"), hex::encode(random::<16>()?));
    let row = format!("INSERT INTO jta_log (format, id) VALUES ({FORMAT}, decode('{id}', 'hex'))");
    let clash = match database.commit(&format!("{schema} {row}")) {
        Ok(_) => return find(database),
        Err(failure) if failure.is(&EXISTS) => failure.error,
        Err(failure) => return Err(failure.error),
    };
    find(database).map_err(|error| match error.kind() {
        LogErrorKind::NotFound => damaged(format_args!("lacks its table jta_log ({clash})")),
        _ => error,
    })
}

/// The id of the log, if this release can use it.
pub(crate) fn find(database: &mut Database) -> Result<LogId, LogError> {
    let error = |kind, message: &str| Err(LogError::new(kind, message));
    // Asking the catalogue first keeps an error out of the server's log.
    if field::<String>(first(&database.query("SELECT to_regclass('jta_log') IS NULL")?)?, 0)? == "t"
    {
        return error(LogErrorKind::NotFound, "there is no log in this database and search path");
    }
    let rows = match database.query("SELECT format, encode(id, 'hex') FROM jta_log") {
        Err(failure) if failure.is(&[SqlState::UNDEFINED_COLUMN, SqlState::UNDEFINED_FUNCTION]) => {
            return error(LogErrorKind::Foreign, "the table jta_log is not a transaction log");
        }
        rows => rows?,
    };
    let [row] = &rows[..] else { return Err(damaged("must have exactly one row in jta_log")) };
    match field(row, 0)? {
        FORMAT => {
            bytes(row, 1)?.try_into().map(LogId::from_bytes).map_err(|_| damaged("has no id"))
        }
        newer if newer > FORMAT => error(
            LogErrorKind::NewerFormat,
            &format!("the log has format {newer}, and this release reads up to {FORMAT}"),
        ),
        _ => Err(damaged("has no format version")),
    }
}

/// Checks that all of the log is there, and would survive a crash of the server.
pub(crate) fn check_schema(database: &mut Database) -> Result<(), LogError> {
    let missing = database.query(
        "SELECT 'logged table ' || name \
         FROM unnest('{jta_log,jta_log_incarnation,jta_log_lease,jta_log_record,jta_log_site}' \
             ::text[]) name \
         WHERE NOT EXISTS \
             (SELECT FROM pg_class WHERE oid = to_regclass(name) AND relpersistence = 'p') \
         UNION ALL SELECT 'function ' || name \
         FROM unnest('{jta_log_fence,jta_log_write,jta_log_claim}'::text[]) name \
         WHERE to_regproc(name) IS NULL",
    )?;
    match missing.first() {
        Some(row) => Err(damaged(format_args!("lacks the {}", field::<String>(row, 0)?))),
        None => Ok(()),
    }
}

/// Who reads the log.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Reader {
    /// An instance, whose last statement had this epoch.
    Owner(Incarnation, i64),
    Inspector,
    /// An inspector for whom writers wait. It skips the ended incarnations that have left nothing.
    Holder,
}

/// Reads the log in one snapshot. An instance that has been taken over owns nothing.
pub(crate) fn read(
    database: &mut Database,
    log: LogId,
    reader: Reader,
) -> Result<Contents, LogError> {
    let (answered, shown) = match reader {
        Reader::Owner(me, epoch) => {
            let me = number(me);
            let lease = format!("jta_log_lease WHERE incarnation = {me} AND epoch = {epoch}");
            let mine = format!("owner = {me} AND EXISTS (SELECT FROM {lease})");
            (mine.clone(), mine)
        }
        Reader::Inspector | Reader::Holder => {
            let running = "SELECT incarnation FROM jta_log_lease WHERE expires >= now()";
            (format!("incarnation NOT IN ({running})"), "true".to_owned())
        }
    };
    let listed = match reader {
        Reader::Holder => {
            "incarnation IN (SELECT incarnation FROM jta_log_lease WHERE expires IS NOT NULL \
             UNION ALL SELECT incarnation FROM jta_log_record \
             UNION ALL SELECT incarnation FROM jta_log_site)"
        }
        _ => "true",
    };
    let rows = database.query(&format!(
        "(SELECT CASE WHEN {answered} THEN 'c' ELSE 'e' END, incarnation, '', '' \
             FROM jta_log_incarnation WHERE {listed} ORDER BY ordinal) \
         UNION ALL SELECT 'r', incarnation, counter::text, encode(record, 'hex') \
             FROM jta_log_record JOIN jta_log_incarnation USING (incarnation) WHERE {shown} \
         UNION ALL SELECT 's', incarnation, encode(resource, 'hex'), encode(identity, 'hex') \
             FROM jta_log_site JOIN jta_log_incarnation USING (incarnation) WHERE {shown}"
    ))?;

    let mut contents = Contents::new(log);
    for row in rows {
        let incarnation = Incarnation::from_number(field::<i64>(&row, 1)?.cast_unsigned());
        match field(&row, 0)? {
            'c' => contents.claimed.push(incarnation),
            'e' => contents.elsewhere.push(incarnation),
            'r' => {
                let counter = field::<i64>(&row, 2)?.cast_unsigned();
                let serial = Serial { log, incarnation, counter };
                contents.records.push(record(serial, &bytes(&row, 3)?)?);
            }
            _ => {
                let name = |at| {
                    String::from_utf8(bytes(&row, at)?)
                        .map_err(|_| damaged("has a name in jta_log_site that is not UTF-8"))
                };
                contents.marker_sites.push(MarkerSite::new(incarnation, name(2)?, name(3)?));
            }
        }
    }
    contents.records.sort_unstable_by_key(|record| record.serial);
    Ok(contents)
}

/// Reads the records that meet `condition`, for an instance whose last write had this epoch.
pub(crate) fn read_where(
    database: &mut Database,
    log: LogId,
    (me, epoch): (Incarnation, i64),
    condition: &str,
) -> Result<Vec<Record>, LogError> {
    // The lease's row comes back even if no record does, unless the server is behind.
    let rows = database.query(&format!(
        "SELECT r.incarnation, r.counter, encode(r.record, 'hex') FROM jta_log_lease l \
         LEFT JOIN (SELECT * FROM jta_log_record WHERE {condition}) r ON true \
         WHERE l.incarnation = {} AND l.epoch >= {epoch} ORDER BY 1, 2",
        number(me)
    ))?;
    if rows.is_empty() {
        let message = "the log's database does not show this instance's last write";
        return Err(LogError::new(LogErrorKind::Io, message));
    }
    let decode = |row: &SimpleQueryRow| {
        let incarnation = Incarnation::from_number(field::<i64>(row, 0)?.cast_unsigned());
        let counter = field::<i64>(row, 1)?.cast_unsigned();
        record(Serial { log, incarnation, counter }, &bytes(row, 2)?)
    };
    rows.iter().filter(|row| !matches!(row.try_get(0), Ok(None))).map(decode).collect()
}

fn record(serial: Serial, bytes: &[u8]) -> Result<Record, LogError> {
    match Record::decode(bytes) {
        Ok(record) if record.serial == serial => Ok(record),
        Ok(_) => Err(damaged(format_args!("has another's record for transaction {serial}"))),
        Err(error) => {
            let message = format!("in jta_log_record, for transaction {serial}, {error}");
            Err(LogError::new(error.kind(), message))
        }
    }
}

/// An incarnation as the tables have it: the same bits, signed.
pub(crate) fn number(incarnation: Incarnation) -> i64 {
    incarnation.number().cast_signed()
}

pub(crate) fn random<const N: usize>() -> Result<[u8; N], LogError> {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes).map_err(|error| {
        LogError::new(LogErrorKind::Io, format!("the system gave no random id: {error}"))
    })?;
    Ok(bytes)
}

pub(crate) fn first(rows: &[SimpleQueryRow]) -> Result<&SimpleQueryRow, LogError> {
    rows.first().ok_or_else(|| damaged("gave no row where one was due"))
}

pub(crate) fn field<T: FromStr>(row: &SimpleQueryRow, at: usize) -> Result<T, LogError> {
    let text = row.try_get(at).ok().flatten();
    text.and_then(|text| text.parse().ok()).ok_or_else(|| damaged("gave a value of the wrong type"))
}

pub(crate) fn bytes(row: &SimpleQueryRow, at: usize) -> Result<Vec<u8>, LogError> {
    hex::decode(field::<String>(row, at)?)
        .map_err(|_| damaged("gave bytes that are not hexadecimal"))
}

fn damaged(what: impl std::fmt::Display) -> LogError {
    LogError::new(LogErrorKind::Damaged, format!("the log in this database {what}"))
}
