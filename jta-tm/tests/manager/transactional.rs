//! `#[transactional]`, on every shape of function. What it refuses is tested in `jta-macros`.

use std::fmt::Display;
use std::sync::Arc;
use std::time::Duration;

use jta_tck::script::{Method, ScriptedSource};
use jta_tm::{
    BoxError, Cause, Characteristics, Error, ErrorKind, IsolationLevel, Manager, Result, Status,
    TransactionManager, UserTransaction, transactional,
};
use jta_xa::XaCode;

use crate::rig::{Rig, completion, enlist, wait_until};

struct Till {
    tm: Manager,
    source: ScriptedSource,
    sold: Vec<u32>,
}

struct Wrapper<T>(T);

impl Till {
    fn new(rig: &Rig) -> Self {
        Self { tm: rig.tm.clone(), source: rig.resource("a"), sold: Vec::new() }
    }

    fn write(&self) -> Result<()> {
        enlist(&*self.tm.transaction().unwrap(), &self.source).map(drop)
    }

    #[transactional(manager = self.tm)]
    fn sell(&mut self, price: &str) -> Result<&mut u32, BoxError> {
        self.write()?;
        if price.is_empty() {
            return Err("no price".into());
        }
        self.sold.push(price.parse()?);
        Ok(self.sold.last_mut().unwrap())
    }

    #[transactional(manager = self.tm)]
    fn close(self) -> Result<Box<dyn Display>> {
        Ok(Box::new(self.sold.len()))
    }

    #[transactional(manager = self.tm, retries = 2)]
    fn discount(&mut self, mut price: u32, Wrapper(note): Wrapper<String>) -> Result<String> {
        self.write()?;
        price -= 10;
        self.sold.push(price);
        Ok(note)
    }
}

#[test]
fn ok_commits_and_an_early_error_rolls_back() {
    for (price, ending) in [("7", "commit(ONE_PHASE)"), ("", "rollback"), ("seven", "rollback")] {
        let rig = Rig::new();
        let mut till = Till::new(&rig);
        assert_eq!(till.sell(price).ok().copied(), price.parse().ok());
        assert_eq!(completion(&till.source), ending);
        assert_eq!(till.close().unwrap().to_string(), if price == "7" { "1" } else { "0" });
    }
}

#[test]
fn generics_opaque_types_patterns_and_the_macros_own_names_work_as_without_it() {
    #[transactional(manager = tm)]
    fn label<'a, T: Display, const N: usize>(
        Wrapper(tm): Wrapper<&Arc<Manager>>,
        (scope, manager): (&'a str, [T; N]),
        result: impl Fn(Status) -> bool,
    ) -> Result<(&'a str, impl Display)> {
        assert!(result(tm.status()));
        Ok((scope, manager[0].to_string()))
    }

    let tm = Arc::new(Rig::new().tm);
    let (name, price) = label(Wrapper(&tm), ("pot", [7]), |it| it == Status::Active).unwrap();
    assert_eq!(format!("{name} {price}"), "pot 7");
}

#[test]
fn the_arguments_reach_the_scope() {
    #[transactional(manager = tm, attribute = Mandatory)]
    fn mandatory(tm: &Manager) -> Result<()> {
        Ok(())
    }

    #[transactional(manager = tm, attribute = jta_tm::Attribute::RequiresNew, timeout = limit)]
    fn slow(tm: &Manager, limit: Duration) -> Result<()> {
        wait_until("it has timed out", || tm.status() == Status::RolledBack);
        Ok(())
    }

    #[transactional(manager = tm, read_only, isolation_level = Serializable)]
    fn report(tm: &Manager) -> Result<Characteristics> {
        Ok(tm.transaction().unwrap().characteristics())
    }

    let tm = Rig::new().tm;
    let declared = Characteristics::READ_ONLY.with_isolation_level(IsolationLevel::Serializable);
    assert_eq!(report(&tm).unwrap(), declared);
    assert_eq!(mandatory(&tm).unwrap_err().kind(), ErrorKind::TransactionRequired);
    let inner = tm.run(|| mandatory(&tm).map(|()| slow(&tm, Duration::from_millis(1))));
    assert_eq!(inner.unwrap().unwrap_err().cause(), Some(Cause::Timeout));
}

#[test]
fn each_try_starts_from_the_same_arguments() {
    for (conflicts, succeeds) in [(2, true), (3, false)] {
        let rig = Rig::new();
        let mut till = Till::new(&rig);
        till.source.times(conflicts, Method::Commit, XaCode::RB_DEADLOCK);
        let note = till.discount(50, Wrapper("sale".to_owned()));
        assert_eq!(
            (note.as_ref().is_err_and(Error::is_transient), till.sold),
            (!succeeds, vec![40; 3])
        );
    }
}

#[cfg(feature = "tokio")]
mod tasks {
    use std::cell::Cell;

    use async_trait::async_trait;
    use tokio::task::yield_now;

    use super::*;

    impl Till {
        /// A `Cell` is not `Sync`, so the future is `Send` only if it owns `price`.
        #[transactional(manager = self.tm)]
        async fn sell_async(&mut self, price: Cell<&str>) -> Result<impl Display, BoxError> {
            self.write()?;
            yield_now().await;
            if price.get().is_empty() {
                return Err("no price".into());
            }
            Ok(price.get().parse::<u32>()?)
        }

        #[transactional(manager = self.tm, retries = 2)]
        async fn discount_async(
            &mut self,
            mut price: Cell<u32>,
            tries: &mut u32,
        ) -> Result<Box<dyn Display + Send>> {
            self.write()?;
            yield_now().await;
            (*price.get_mut(), *tries) = (price.get() - 10, *tries + 1);
            Ok(Box::new(price.get()))
        }
    }

    #[async_trait]
    trait Checkout {
        async fn check_out(&mut self, note: String, tries: &mut u32) -> Result<String>;
    }

    #[async_trait]
    impl Checkout for Till {
        #[transactional(manager = self.tm, retries = 1)]
        async fn check_out(&mut self, mut note: String, tries: &mut u32) -> Result<String> {
            self.write()?;
            *tries += 1;
            self.sold.push(*tries);
            note.push('!');
            Ok(note)
        }
    }

    #[tokio::test]
    async fn an_async_method_commits_or_rolls_back_and_its_future_is_send() {
        for (price, ending) in [("7", "commit(ONE_PHASE)"), ("", "rollback"), ("x", "rollback")] {
            let rig = Rig::new();
            let mut till = Till::new(&rig);
            let source = till.source.clone();
            let sale = async move { till.sell_async(Cell::new(price)).await.is_ok() };
            assert_eq!(tokio::spawn(sale).await.unwrap(), price == "7");
            assert_eq!(completion(&source), ending);
        }
    }

    #[tokio::test]
    async fn each_async_try_starts_from_the_same_arguments() {
        for (conflicts, price) in [(2, Some("40")), (3, None)] {
            let rig = Rig::new();
            let mut till = Till::new(&rig);
            till.source.times(conflicts, Method::Commit, XaCode::RB_DEADLOCK);
            let sale = async move {
                let mut tries = 0;
                let price = till.discount_async(Cell::new(50), &mut tries).await;
                (price.ok().map(|price| price.to_string()), tries)
            };
            assert_eq!(tokio::spawn(sale).await.unwrap(), (price.map(str::to_owned), 3));
        }
    }

    #[tokio::test]
    async fn a_method_under_async_trait_and_a_body_that_is_one_async_block_work_too() {
        #[transactional(manager = tm)]
        #[allow(clippy::manual_async_fn, reason = "this form is under test")]
        fn status(tm: Manager) -> impl Future<Output = Result<Status>> + Send {
            async move { Ok(tm.status()) }
        }

        let rig = Rig::new();
        let mut till = Till::new(&rig);
        till.source.once(Method::Commit, XaCode::RB_DEADLOCK);
        assert_eq!(till.check_out("paid".to_owned(), &mut 0).await.unwrap(), "paid!");
        assert_eq!(till.sold, [1, 2]);
        assert_eq!(status(rig.tm.clone()).await.unwrap(), Status::Active);
    }
}
