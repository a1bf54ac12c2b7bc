use std::fmt;
use std::sync::Arc;

use jta_api::{TransactionManager, TransactionSynchronizationRegistry};

use super::cases::{MANAGER_TABLE, REGISTRY_TABLE};
use super::context::{Context, Registry, lines};
use crate::run::run_table;
use crate::script::Journal;
use crate::verdict::{Check, Verdict, fail};
use crate::worker::Worker;
use crate::{Case, FixtureResult, Options, Report};

type Open<T> = Arc<dyn Fn() -> FixtureResult<(Arc<dyn TransactionManager>, T)> + Send + Sync>;

/// Runs a case on a thread of its own, with a manager of its own.
fn play<T: 'static>(
    open: &Open<T>,
    options: &Options,
    body: impl FnOnce(&Context, &T) -> Check + Send + 'static,
) -> Verdict {
    let (open, journal, patience) = (open.clone(), Journal::new(), options.patience);
    let record = journal.clone();
    let job = Worker::spawn().submit(move || {
        let (manager, extra) = open().or_else(|error| fail("a manager opens", error))?;
        let context = Context::new(manager, journal, patience);
        let result = body(&context, &extra);
        context.journal.note("(the case ends)");
        context.clean_up();
        result
    });
    // The case's own waits get to run out first, since they can say what they waited for.
    let result = job.join("the case", patience.saturating_mul(3)).and_then(|result| result);
    Verdict { result, calls: lines(&record), warnings: Vec::new() }
}

/// The cases that hold for any transaction manager: sections 3.1 to 3.3 of JTA 1.1, and chapter 5.
/// [`manager_suite!`](crate::manager_suite) makes a `#[test]` of each instead.
///
/// Where the specification leaves a choice, such as nesting, one-phase commit or resuming on
/// another thread, either passes or is skipped. The resources are [scripted](crate::script).
///
/// ```
/// use jta_api::TransactionManager;
/// use jta_tck::{FixtureResult, ManagerSuite};
///
/// fn check<M: TransactionManager + 'static>(open: fn() -> FixtureResult<M>) {
///     let report = ManagerSuite::new(open).run();
///     assert!(report.is_success(), "{report}");
/// }
/// ```
pub struct ManagerSuite(Open<()>);

impl ManagerSuite {
    /// The suite for the managers that `open` makes. Each case gets a new one, several at a time,
    /// so they must share no log.
    pub fn new<M: TransactionManager + 'static>(
        open: impl Fn() -> FixtureResult<M> + Send + Sync + 'static,
    ) -> Self {
        Self(Arc::new(move || Ok((Arc::new(open()?), ()))))
    }

    /// Every case of the suite.
    pub fn cases() -> Vec<Case> {
        MANAGER_TABLE.iter().map(|entry| entry.case).collect()
    }

    /// Runs every case, and blocks until the last has ended.
    pub fn run(&self) -> Report {
        self.run_with(&Options::new())
    }

    /// Runs the cases that `options` select.
    pub fn run_with(&self, options: &Options) -> Report {
        let run =
            |body: fn(&Context) -> Check| play(&self.0, options, move |context, ()| body(context));
        run_table("manager", MANAGER_TABLE, options, run)
    }
}

/// The cases that hold for any synchronization registry: section 3.6 of JTA 1.1.
/// [`registry_suite!`](crate::registry_suite) makes a `#[test]` of each instead.
pub struct RegistrySuite(Open<Registry>);

impl RegistrySuite {
    /// The suite for the pairs that `open` makes: a manager, and a registry over it. Each case gets
    /// a new pair, several at a time.
    pub fn new<M, R>(open: impl Fn() -> FixtureResult<(M, R)> + Send + Sync + 'static) -> Self
    where
        M: TransactionManager + 'static,
        R: TransactionSynchronizationRegistry + 'static,
    {
        Self(Arc::new(move || {
            let (manager, registry) = open()?;
            Ok((Arc::new(manager), Arc::new(registry)))
        }))
    }

    /// Every case of the suite.
    pub fn cases() -> Vec<Case> {
        REGISTRY_TABLE.iter().map(|entry| entry.case).collect()
    }

    /// Runs every case, and blocks until the last has ended.
    pub fn run(&self) -> Report {
        self.run_with(&Options::new())
    }

    /// Runs the cases that `options` select.
    pub fn run_with(&self, options: &Options) -> Report {
        run_table("registry", REGISTRY_TABLE, options, |body| play(&self.0, options, body))
    }
}

impl fmt::Debug for ManagerSuite {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ManagerSuite").finish_non_exhaustive()
    }
}

impl fmt::Debug for RegistrySuite {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RegistrySuite").finish_non_exhaustive()
    }
}

/// Makes a module `$name` with one `#[test]` for each case of the [`ManagerSuite`]. The closure is
/// the one that [`ManagerSuite::new`] takes.
///
/// ```text
/// jta_tck::manager_suite!(conformance, || Ok(MyManager::new()));
/// ```
#[macro_export]
macro_rules! manager_suite {
    ($name:ident, $open:expr $(,)?) => {
        $crate::__manager_cases! { __tests [$name, $crate::ManagerSuite::new($open)] }
    };
}

/// Makes a module `$name` with one `#[test]` for each case of the [`RegistrySuite`]. The closure is
/// the one that [`RegistrySuite::new`] takes.
///
/// ```text
/// jta_tck::registry_suite!(conformance, || {
///     let manager = MyManager::new();
///     let registry = MyRegistry::new(&manager);
///     Ok((manager, registry))
/// });
/// ```
#[macro_export]
macro_rules! registry_suite {
    ($name:ident, $open:expr $(,)?) => {
        $crate::__registry_cases! { __tests [$name, $crate::RegistrySuite::new($open)] }
    };
}
