use std::fmt;
use std::sync::Arc;

use super::cases::TABLE;
use super::context::Context;
use super::driver::{Async, Blocking, Driver};
use super::{AsyncResourceFixture, Capabilities, ResourceFixture};
use crate::run::run_table;
use crate::{Case, Options, Report};

/// The cases that hold for any durable XA resource, ready to run on one.
/// [`resource_suite!`](crate::resource_suite) makes a `#[test]` of each instead.
///
/// Cases run side by side, with XIDs and keys that nothing else uses. They look only at their own
/// branches, and roll back whatever they leave, also after a failure. So the server may be in use,
/// unless the fixture can [restart](ResourceFixture::restart) it. Room for 50
/// prepared branches and 50 connections is enough for a whole run. After a restart, one case
/// prepares branches until the resource refuses one, up to 1,100.
pub struct ResourceSuite {
    driver: Arc<dyn Driver>,
    capabilities: Capabilities,
}

impl ResourceSuite {
    /// The suite for a blocking resource.
    pub fn new(fixture: impl ResourceFixture) -> Self {
        Self::over(Arc::new(Blocking(Arc::new(fixture))))
    }

    /// The same cases, for an async resource.
    pub fn new_async(fixture: impl AsyncResourceFixture) -> Self {
        Self::over(Arc::new(Async(Arc::new(fixture))))
    }

    fn over(driver: Arc<dyn Driver>) -> Self {
        Self { capabilities: driver.capabilities(), driver }
    }

    /// Every case of the suite.
    pub fn cases() -> Vec<Case> {
        TABLE.iter().map(|entry| entry.case).collect()
    }

    /// Runs every case, and blocks until the last has ended.
    pub fn run(&self) -> Report {
        self.run_with(&Options::new())
    }

    /// Runs the cases that `options` select. Those that restart the resource come last, one by one.
    pub fn run_with(&self, options: &Options) -> Report {
        run_table("resource", TABLE, options, |body| {
            Context::new(self.driver.clone(), self.capabilities.clone(), options.clone()).run(body)
        })
    }
}

impl fmt::Debug for ResourceSuite {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ResourceSuite")
            .field("capabilities", &self.capabilities)
            .finish_non_exhaustive()
    }
}

/// Makes a module `$name` with one `#[test]` for each case of the [`ResourceSuite`].
///
/// ```text
/// jta_tck::resource_suite!(conformance, MyFixture::new());
/// jta_tck::resource_suite!(async_conformance, async MyAsyncFixture::new());
/// ```
///
/// Each test evaluates the expression anew, and drops the fixture when it ends. A test whose case
/// is skipped passes, and prints the reason. While a case restarts the resource, no other test of
/// these macros runs in the process; your other tests do, so keep them off that server.
#[macro_export]
macro_rules! resource_suite {
    ($name:ident, async $fixture:expr $(,)?) => {
        $crate::__resource_cases! { __tests [$name, $crate::ResourceSuite::new_async($fixture)] }
    };
    ($name:ident, $fixture:expr $(,)?) => {
        $crate::__resource_cases! { __tests [$name, $crate::ResourceSuite::new($fixture)] }
    };
}
