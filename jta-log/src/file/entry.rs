//! What a batch is made of: changes to the log state, one after another.

use super::block::take;
use crate::state::{EncodedRecord, LogState};
use crate::{Incarnation, LogError, LogErrorKind, MarkerSite, Record, Serial};

const INCARNATION: u8 = 1;
const SITE: u8 = 2;
const RECORD: u8 = 3;
const RETIREMENT: u8 = 4;

/// The site must be within its limits.
pub(super) fn put_site(out: &mut Vec<u8>, site: &MarkerSite) {
    out.push(SITE);
    out.extend_from_slice(&site.incarnation.number().to_be_bytes());
    for name in [&site.resource, &site.identity] {
        out.push(name.len() as u8);
        out.extend_from_slice(name.as_bytes());
    }
}

/// The record must be within its limits.
pub(super) fn put_record(out: &mut Vec<u8>, record: &[u8]) {
    out.push(RECORD);
    out.extend_from_slice(&(record.len() as u32).to_be_bytes());
    out.extend_from_slice(record);
}

pub(super) fn put_retirement(out: &mut Vec<u8>, serial: Serial) {
    out.push(RETIREMENT);
    out.extend_from_slice(&serial.incarnation.number().to_be_bytes());
    out.extend_from_slice(&serial.counter.to_be_bytes());
}

/// Appends the entries that build `log_state` from nothing.
pub(super) fn put_checkpoint(out: &mut Vec<u8>, log_state: &LogState) {
    for incarnation in log_state.incarnations() {
        out.push(INCARNATION);
        out.extend_from_slice(&incarnation.number().to_be_bytes());
    }
    log_state.sites().for_each(|site| put_site(out, site));
    log_state.records().for_each(|record| put_record(out, record));
}

/// Makes the changes of one batch.
pub(super) fn apply(mut batch: &[u8], log_state: &mut LogState) -> Result<(), LogError> {
    while !batch.is_empty() {
        apply_first(&mut batch, log_state)
            .ok_or_else(|| LogError::new(LogErrorKind::Damaged, "an entry is malformed"))??;
    }
    Ok(())
}

fn apply_first(batch: &mut &[u8], log_state: &mut LogState) -> Option<Result<(), LogError>> {
    match take(batch)? {
        [INCARNATION] => log_state.add_incarnation(take_incarnation(batch)?),
        [SITE] => {
            let incarnation = take_incarnation(batch)?;
            log_state.insert_site(&MarkerSite::new(
                incarnation,
                take_name(batch)?,
                take_name(batch)?,
            ));
        }
        [RECORD] => {
            let size = u32::from_be_bytes(take(batch)?).try_into().ok()?;
            let bytes = batch.split_off(..size)?;
            match Record::decode(bytes) {
                Ok(Record { serial, .. }) if serial.log == log_state.id() => {
                    log_state.insert(EncodedRecord { serial, bytes: bytes.to_vec() });
                }
                Ok(_) => return None,
                Err(error) => return Some(Err(error)),
            }
        }
        [RETIREMENT] => {
            let incarnation = take_incarnation(batch)?;
            let counter = u64::from_be_bytes(take(batch)?);
            log_state.remove(Serial { log: log_state.id(), incarnation, counter });
        }
        _ => return None,
    }
    Some(Ok(()))
}

fn take_incarnation(batch: &mut &[u8]) -> Option<Incarnation> {
    take(batch).map(u64::from_be_bytes).map(Incarnation::from_number)
}

fn take_name<'a>(batch: &mut &'a [u8]) -> Option<&'a str> {
    let [size] = take(batch)?;
    str::from_utf8(batch.split_off(..usize::from(size))?).ok()
}
