//! Each attribute, with and without a surrounding transaction, judged by what the databases keep.

use anyhow::{anyhow, bail};
use jta_tm::{Attribute, ErrorKind, Manager, UserTransaction};

use crate::async_bank::{AsyncBank, Driver};
use crate::bank::{Bank, manager};
use crate::store::{Outcome, Store};

/// Where a write went.
#[derive(Debug, Clone, Copy, PartialEq)]
enum Place {
    Callers,
    Own,
    AutoCommit,
    Refused(ErrorKind),
}

const TABLE: [(Attribute, Place, Place); 6] = {
    use Place::{AutoCommit, Callers, Own, Refused};
    [
        // The attribute, the place with a surrounding transaction, and the place without.
        (Attribute::Required, Callers, Own),
        (Attribute::RequiresNew, Own, Own),
        (Attribute::Mandatory, Callers, Refused(ErrorKind::TransactionRequired)),
        (Attribute::Supports, Callers, AutoCommit),
        (Attribute::NotSupported, AutoCommit, AutoCommit),
        (Attribute::Never, Refused(ErrorKind::IllegalState), AutoCommit),
    ]
};

/// One run: work that writes the entry `id`, inside a caller that may write `-id`.
#[derive(Debug, Clone, Copy)]
struct Case {
    id: i64,
    attribute: Attribute,
    place: Place,
    work_fails: bool,
    /// Whether the surrounding transaction tries to commit, if there is one.
    caller_commits: Option<bool>,
}

fn cases() -> Vec<Case> {
    let mut cases = Vec::new();
    for (attribute, with, without) in TABLE {
        for caller_commits in [None, Some(false), Some(true)] {
            for work_fails in [false, true] {
                let place = if caller_commits.is_some() { with } else { without };
                let id = cases.len() as i64 + 1;
                cases.push(Case { id, attribute, place, work_fails, caller_commits });
            }
        }
    }
    cases
}

impl Case {
    fn end_work(self) -> Outcome {
        if self.work_fails { bail!("the work fails") } else { Ok(()) }
    }

    /// Checks what the scope returned, and ends the caller's part.
    fn end_caller(self, result: Outcome) -> Outcome {
        let kind = result.as_ref().err().and_then(|e| e.downcast_ref()).map(jta_tm::Error::kind);
        match self.place {
            Place::Refused(expected) => assert_eq!(kind, Some(expected), "{self:?}"),
            _ => assert_eq!((result.is_err(), kind), (self.work_fails, None), "{self:?}"),
        }
        (self.caller_commits != Some(false)).then_some(()).ok_or(anyhow!("the caller gives up"))
    }

    fn caller_is_kept(self) -> bool {
        self.caller_commits == Some(true) && !(self.place == Place::Callers && self.work_fails)
    }

    fn work_is_kept(self) -> bool {
        match self.place {
            Place::Callers => self.caller_is_kept(),
            Place::Own => !self.work_fails,
            Place::AutoCommit => true,
            Place::Refused(_) => false,
        }
    }
}

fn assert_kept(tm: &Manager, stores: &[Store]) {
    assert_eq!(tm.status(), jta_tm::Status::NoTransaction);
    for entries in stores.iter().map(Store::entries) {
        for case in cases() {
            let kept = (entries.contains(&case.id), entries.contains(&-case.id));
            assert_eq!(kept, (case.work_is_kept(), case.caller_is_kept()), "{case:?}");
        }
    }
}

#[test]
fn each_attribute_puts_blocking_work_where_its_table_says() {
    let (tm, stores) = (manager(), [Store::postgres(), Store::mariadb()]);
    let banks = stores.each_ref().map(|store| Bank::new(&tm, store, 2));
    let write = |id| banks.iter().try_for_each(|bank| bank.insert(id));
    for case in cases() {
        let call = || tm.scope(case.attribute).run(|| write(case.id).and(case.end_work()));
        if case.caller_commits.is_none() {
            case.end_caller(call()).unwrap();
            continue;
        }
        let result = tm.run(|| write(-case.id).and_then(|()| case.end_caller(call())));
        assert_eq!(result.is_ok(), case.caller_is_kept(), "{case:?}");
    }
    assert_kept(&tm, &stores);
}

on_runtimes!(each_attribute_puts_async_work_where_its_table_says);

async fn each_attribute_puts_async_work_where_its_table_says() {
    let bank = AsyncBank::open(Driver::Sqlx).await;
    let (tm, bank) = (&bank.tm, &bank);
    for case in cases() {
        let work = async { bank.transfer(case.id).await.and(case.end_work()) };
        let call = async { case.end_caller(tm.scope(case.attribute).run_async(work).await) };
        if case.caller_commits.is_none() {
            call.await.unwrap();
            continue;
        }
        let result = tm.run_async(async { bank.transfer(-case.id).await.and(call.await) }).await;
        assert_eq!(result.is_ok(), case.caller_is_kept(), "{case:?}");
    }
    assert_kept(tm, &bank.stores);
}
