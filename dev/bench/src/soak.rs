//! The soak test: three instances of a service move money between PostgreSQL and MariaDB while one
//! fault follows another. At the end the two databases must agree with each other and with all that
//! the callers were told, and nothing may have kept growing.

mod audit;
mod instance;
mod level;
mod servers;
pub(crate) mod service;

use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

use instance::{Instance, Log};
use level::Samples;
use servers::Servers;

/// The time from one fault to the next. A short run shortens it, so that it still has every fault.
const PERIOD: Duration = Duration::from_secs(40);
/// How long the network stays silent. It outlasts the log's lease and the pools' wait limit.
const SILENCE: Duration = Duration::from_secs(12);
/// How soon after a fault every kind of transaction must commit again, in every instance.
const RECOVERY: Duration = Duration::from_secs(120);

#[derive(Debug, Clone, Copy)]
enum Fault {
    KillInstanceOnSharedLog,
    SilentNetwork,
    KillMariaDb,
    ChangePasswords,
    FailOver,
    KillInstanceOnFileLog,
    KillPostgres,
}

const FAULTS: [Fault; 7] = [
    Fault::KillInstanceOnSharedLog,
    Fault::SilentNetwork,
    Fault::KillMariaDb,
    Fault::ChangePasswords,
    Fault::FailOver,
    Fault::KillInstanceOnFileLog,
    Fault::KillPostgres,
];

pub(crate) fn run(time: Duration) -> Result<()> {
    let mut servers = Servers::start()?;
    // The first instance is never killed, so it shows whether a process grows.
    let mut instances = [
        Instance::start(&servers, Log::Shared, 0..100)?,
        Instance::start(&servers, Log::Shared, 100..150)?,
        Instance::start(&servers, Log::File, 150..200)?,
    ];
    wait_for_commits(&mut instances)?;
    let period = PERIOD.min(time / (2 * FAULTS.len() as u32));
    let (began, mut samples) = (Instant::now(), Samples::default());
    let mut faults = 0;
    while began.elapsed() < time || faults < FAULTS.len() {
        for _ in 0..4 {
            sleep(period / 4);
            samples.add(began.elapsed(), instances[0].usage()?.into_iter().chain(servers.sizes()?));
        }
        // Strike inside a burst, when the most transactions are under way.
        sleep(service::until_burst() + Duration::from_millis(fastrand::u64(20..300)));
        let fault = FAULTS[faults % FAULTS.len()];
        let struck = began.elapsed();
        strike(fault, &mut servers, &mut instances)?;
        let took = wait_for_commits(&mut instances)?;
        let commits: usize = instances.iter().map(Instance::commits).sum();
        println!(
            "{:>5} s: {fault:?}; all commit again {took:.1?} after its end; {commits} commits so far",
            struck.as_secs()
        );
        faults += 1;
    }
    let ran = began.elapsed();
    instances.iter_mut().for_each(Instance::ask_to_stop);
    let answers = instances.into_iter().map(Instance::finish).collect::<Result<Vec<_>>>()?;
    let (audited, level) = (audit::run(&servers, &answers), samples.check(ran));
    audited.and(level)?;
    println!("\nThe soak passed: {} s, {faults} faults.", ran.as_secs());
    Ok(())
}

fn strike(fault: Fault, servers: &mut Servers, instances: &mut [Instance; 3]) -> Result<()> {
    match fault {
        Fault::KillInstanceOnSharedLog => instances[1].kill_and_restart(servers)?,
        Fault::KillInstanceOnFileLog => instances[2].kill_and_restart(servers)?,
        Fault::SilentNetwork => servers.silence(SILENCE),
        Fault::KillMariaDb => servers.mariadb.restart(),
        Fault::KillPostgres => servers.postgres.primary().restart(),
        Fault::ChangePasswords => servers.change_passwords()?,
        Fault::FailOver => {
            servers.postgres.fail_over();
            servers.postgres.rejoin();
        }
    }
    Ok(())
}

fn wait_for_commits(instances: &mut [Instance]) -> Result<Duration> {
    let began = Instant::now();
    instances.iter().for_each(Instance::forget_kinds);
    for instance in instances {
        while !instance.has_committed_every_kind()? {
            ensure!(began.elapsed() < RECOVERY, "{instance} has not recovered in {RECOVERY:?}");
            sleep(Duration::from_millis(100));
        }
    }
    Ok(began.elapsed())
}
