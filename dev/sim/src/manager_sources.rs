// Every module of `jta-tm` but `platform`, which the including crate supplies, and the names that
// those modules take from their crate's root.

macro_rules! sources {
    ($($name:ident: $path:literal,)*) => {$(
        #[allow(dead_code, unexpected_cfgs, unreachable_pub, unused_imports)]
        #[allow(clippy::modulo_one, reason = "there is one shard here")]
        #[path = $path]
        mod $name;
    )*};
}

sources! {
    builder: "../../../jta-tm/src/builder.rs",
    context: "../../../jta-tm/src/context/mod.rs",
    coordinator: "../../../jta-tm/src/coordinator.rs",
    directory: "../../../jta-tm/src/directory.rs",
    guard: "../../../jta-tm/src/guard.rs",
    inspection: "../../../jta-tm/src/inspection.rs",
    job: "../../../jta-tm/src/job.rs",
    journal: "../../../jta-tm/src/journal.rs",
    limits: "../../../jta-tm/src/limits.rs",
    live: "../../../jta-tm/src/live.rs",
    machine: "../../../jta-tm/src/machine/mod.rs",
    manager: "../../../jta-tm/src/manager.rs",
    recovery: "../../../jta-tm/src/recovery/mod.rs",
    resource: "../../../jta-tm/src/resource.rs",
    scope: "../../../jta-tm/src/scope.rs",
    shutdown: "../../../jta-tm/src/shutdown.rs",
    stats: "../../../jta-tm/src/stats.rs",
    subordinate: "../../../jta-tm/src/subordinate/mod.rs",
    task: "../../../jta-tm/src/task.rs",
    transaction: "../../../jta-tm/src/transaction/mod.rs",
    watch: "../../../jta-tm/src/watch.rs",
}

use builder::Builder;
use guard::Guard;
use manager::Manager;
use recovery::{Recovery, Resolution};
use scope::{Attribute, Scope};
use stats::Stats;
