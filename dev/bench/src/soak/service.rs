//! The service under test. Each caller moves 1 from its account in PostgreSQL to its account in
//! MariaDB, again and again, and prints what it was told. The service stops when its input ends.

use std::io::{Read, Write};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, SystemTime};

use anyhow::{Result, ensure};
use jta_log_postgres::PgLog;
use jta_mysql::{MySqlSource, Queryable};
use jta_pool::{AsyncPool, Builder, Pool};
use jta_postgres::{AsyncPgSource, PgSource};
use jta_sqlx::{AsyncMySqlSource, sqlx};
use jta_tm::{Attribute, BoxError, ErrorKind, Manager};

pub(super) const CALLERS: i64 = 200;
/// See [`Transfer::kind`].
pub(super) const KINDS: i64 = 8;
pub(super) const PASSWORD_FILE: &str = "password";

/// All callers of all instances start a transfer together, this often.
const BURSTS: Duration = Duration::from_secs(10);
/// The longest pause of a caller between bursts.
const PAUSE: Duration = Duration::from_secs(12);

const TAKE: &str = "WITH stored AS (INSERT INTO transfer VALUES ($1))
    UPDATE account SET balance = balance - 1 WHERE id = $2";
const ATTEMPT: &str = "INSERT INTO attempt VALUES ($1) ON CONFLICT DO NOTHING";
const STORE: &str = "INSERT INTO transfer VALUES (?)";
const GIVE: &str = "UPDATE account SET balance = balance + 1 WHERE id = ?";

/// The id of a transfer. It holds the number of the process, the caller, and the caller's count.
#[derive(Clone, Copy)]
pub(super) struct Transfer(pub(super) i64);

impl Transfer {
    fn all(process: i64, caller: i64) -> impl Iterator<Item = Self> {
        (0..1 << 24).map(move |count| Self(process << 40 | count << 16 | caller))
    }

    fn caller(self) -> i64 {
        self.0 & 0xffff
    }

    /// Kinds 0 to 3 run on threads, and 4 to 7 on tasks. In each group, the first takes PostgreSQL
    /// first, the second takes MariaDB first, the third also writes under `RequiresNew`, and the
    /// fourth has PostgreSQL as its last resource.
    pub(super) fn kind(self) -> i64 {
        self.caller() % KINDS
    }

    fn is_mariadb_first(self) -> bool {
        self.kind() % 4 == 1
    }

    pub(super) fn is_nested(self) -> bool {
        self.kind() % 4 == 2
    }

    fn has_last_resource(self) -> bool {
        self.kind() % 4 == 3
    }

    /// Prints the answer in one write, so that a kill cannot leave half a line.
    fn report(self, result: Result<()>) {
        use ErrorKind::{HeuristicCommit, HeuristicMixed, HeuristicRollback, OutcomeUnknown};
        let error = result.as_ref().err();
        let kind = error.and_then(|error| error.downcast_ref()).map(jta_tm::Error::kind);
        let answer = match (error, kind) {
            (None, _) => "committed",
            (_, Some(OutcomeUnknown)) => "unknown",
            (Some(error), Some(HeuristicCommit | HeuristicMixed | HeuristicRollback)) => {
                eprintln!("{error}");
                "heuristic"
            }
            _ => "rolled-back",
        };
        if let Some(error) = error.filter(|_| std::env::var_os("SOAK_ERRORS").is_some()) {
            eprintln!("kind {}: {error}", self.kind());
        }
        let _ = std::io::stdout().write_all(format!("{answer} {}\n", self.0).as_bytes());
    }
}

pub(super) fn until_burst() -> Duration {
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    BURSTS - Duration::from_millis((now.as_millis() % BURSTS.as_millis()) as u64)
}

fn pause() -> Duration {
    PAUSE.mul_f64(fastrand::f64()).min(until_burst())
}

fn password() -> Result<String, BoxError> {
    Ok(std::fs::read_to_string(PASSWORD_FILE)?)
}

/// Connections are retired often enough that a run replaces each many times.
fn tuned<P>(builder: Builder<P>) -> Builder<P> {
    builder.max_size(8).wait_limit(Duration::from_secs(8)).max_lifetime(Duration::from_secs(90))
}

struct Service {
    tm: Manager,
    /// The second pool of each pair is the last resource.
    postgres: [Pool<PgSource>; 2],
    async_postgres: [AsyncPool<AsyncPgSource>; 2],
    mariadb: Pool<MySqlSource>,
    async_mariadb: AsyncPool<AsyncMySqlSource>,
    stopping: AtomicBool,
}

pub(crate) fn run(
    urls: [&str; 2],
    process: i64,
    callers: Range<i64>,
    log_folder: Option<&str>,
) -> Result<()> {
    let runtime = tokio::runtime::Runtime::new()?;
    let service = Arc::new(Service::open(urls, log_folder, &runtime)?);
    let (mut threads, mut tasks) = (Vec::new(), Vec::new());
    for caller in callers {
        let (service, transfers) = (Arc::clone(&service), Transfer::all(process, caller));
        if caller % KINDS < KINDS / 2 {
            threads.push(thread::spawn(move || {
                for transfer in transfers.take_while(|_| !service.stopping.load(Relaxed)) {
                    transfer.report(service.tm.run(|| service.transfer(transfer)));
                    thread::sleep(pause());
                }
            }));
        } else {
            tasks.push(runtime.spawn(async move {
                for transfer in transfers.take_while(|_| !service.stopping.load(Relaxed)) {
                    transfer.report(service.tm.run_async(service.transfer_async(transfer)).await);
                    tokio::time::sleep(pause()).await;
                }
            }));
        }
    }
    std::io::stdin().read_to_end(&mut Vec::new())?;
    service.stopping.store(true, Relaxed);
    ensure!(threads.into_iter().all(|thread| thread.join().is_ok()), "a caller panicked");
    tasks.into_iter().try_for_each(|task| runtime.block_on(task))?;
    let drained = service.tm.drain(Duration::from_secs(60));
    ensure!(drained.is_drained(), "the manager still owes something: {drained:?}");
    Ok(())
}

impl Service {
    fn open(
        [postgres, mariadb]: [&str; 2],
        log_folder: Option<&str>,
        runtime: &tokio::runtime::Runtime,
    ) -> Result<Self> {
        let builder = Manager::builder().default_timeout(Duration::from_secs(10));
        let log = PgLog::builder().lease(Duration::from_secs(8)).password_provider(password);
        let tm = match log_folder {
            Some(folder) => builder.open(folder)?,
            None => builder.with_log(log.open(postgres)?)?,
        };
        let source = PgSource::new(postgres)?.password_provider(password);
        let with_hook = tuned(Pool::<PgSource>::builder())
            .reset_sessions(true)
            .on_connect(|mut client| Ok(client.batch_execute("SET application_name = 'soak'")?));
        let blocking = [
            with_hook.build(&tm, "postgres", source.clone())?,
            tuned(Pool::builder()).build(&tm, "postgres-last", source.last_resource())?,
        ];
        let source = AsyncPgSource::new(postgres)?.password_provider(password);
        let open = |name, source: AsyncPgSource| {
            runtime.block_on(tuned(AsyncPool::<AsyncPgSource>::builder()).build(&tm, name, source))
        };
        let async_postgres = [
            open("async-postgres", source.clone())?,
            open("async-postgres-last", source.last_resource())?,
        ];
        let source = AsyncMySqlSource::new(mariadb)?.password_provider(password);
        let builder = tuned(AsyncPool::<AsyncMySqlSource>::builder());
        let async_mariadb = runtime.block_on(builder.build(&tm, "async-mariadb", source))?;
        let source = MySqlSource::new(mariadb)?.password_provider(password);
        let mariadb = tuned(Pool::builder()).build(&tm, "mariadb", source)?;
        let stopping = AtomicBool::new(false);
        Ok(Self { tm, postgres: blocking, async_postgres, mariadb, async_mariadb, stopping })
    }

    fn transfer(&self, transfer: Transfer) -> Result<()> {
        let (id, account) = (transfer.0, transfer.caller());
        let postgres = &self.postgres[usize::from(transfer.has_last_resource())];
        if transfer.is_mariadb_first() {
            self.mariadb.get()?;
        }
        postgres.get()?.execute(TAKE, &[&id, &account])?;
        if transfer.is_nested() {
            let attempt = || anyhow::Ok(postgres.get()?.execute(ATTEMPT, &[&id])?);
            self.tm.scope(Attribute::RequiresNew).run(attempt).map_err(inner)?;
        }
        self.mariadb.get()?.exec_drop(STORE, (id,))?;
        Ok(self.mariadb.get()?.exec_drop(GIVE, (account,))?)
    }

    async fn transfer_async(&self, transfer: Transfer) -> Result<()> {
        let (id, account) = (transfer.0, transfer.caller());
        let postgres = &self.async_postgres[usize::from(transfer.has_last_resource())];
        if transfer.is_mariadb_first() {
            self.async_mariadb.get().await?;
        }
        postgres.get().await?.execute(TAKE, &[&id, &account]).await?;
        if transfer.is_nested() {
            let attempt =
                async { anyhow::Ok(postgres.get().await?.execute(ATTEMPT, &[&id]).await?) };
            self.tm.scope(Attribute::RequiresNew).run_async(attempt).await.map_err(inner)?;
        }
        let mut mariadb = self.async_mariadb.get().await?;
        sqlx::query(STORE).bind(id).execute(&mut mariadb).await?;
        sqlx::query(GIVE).bind(account).execute(&mut mariadb).await?;
        Ok(())
    }
}

/// Keeps the outcome of an inner transaction from being taken for the transfer's.
fn inner(error: anyhow::Error) -> anyhow::Error {
    anyhow::anyhow!("the inner transaction failed: {error}")
}
