//! The command line. URLs stay plain strings here, so that the parser has no reason to repeat one.

use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::time::Duration;

use clap::builder::ArgPredicate::IsPresent;
use clap::{Args, Parser, Subcommand, ValueHint, value_parser};
use jta_xa::{TransactionId, Xid};

const MAX_THREADS: i64 = 1_024;
const MAX_SECONDS: f64 = 365.0 * 24.0 * 3_600.0;

/// Crash drills, recovery and an operator's tools for distributed transactions
#[derive(Parser)]
#[command(
    name = "jta",
    bin_name = "jta",
    version,
    after_help = "\
Examples:
  jta drill
  jta list --log txlog --resource a=postgres://app@db/shop --resource b=mysql://app@db/pay
  jta recover --config jta.toml

Exit status: 0 all is well; 1 something is wrong or unresolved; 2 the call is wrong."
)]
pub(crate) struct Arguments {
    #[command(subcommand)]
    pub(crate) command: Command,
    #[command(flatten)]
    pub(crate) driver: crate::jdbc::Driver,
    /// The log and the resources in TOML, with passwords from the environment
    #[arg(long, global = true, value_name = "FILE", display_order = 100)]
    pub(crate) config: Option<PathBuf>,
    /// Print one JSON object
    #[arg(long, global = true, display_order = 101)]
    pub(crate) json: bool,
}

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Prove a set-up atomic: run transactions, kill them, recover and audit
    #[command(after_help = "\
Each transaction inserts one id into every resource; in SQL, into the table jta_drill.

Examples:
  jta drill
  jta drill --log txlog --resource a=postgres://app@db/shop --resource b=mysql://app@db/pay \\
      --threads 8 --seconds 60 --kills 50")]
    Drill(Drill),
    /// Finish what a log owes; succeeds only when nothing of it is left
    #[command(after_help = "\
Give every resource that the application uses, under the name that it uses.

Example:
  jta recover --log txlog --resource a=postgres://app@db/shop --resource b=mysql://app@db/pay")]
    Recover(Recover),
    /// List unfinished transactions and prepared branches; ends none
    #[command(after_help = "\
Works beside a running manager.

Examples:
  jta list --log txlog --resource a=postgres://app@db/shop
  jta list --config jta.toml --json")]
    List(Places),
    /// Show one transaction, branch by branch; ends none
    #[command(after_help = "Example:\n  jta show ID --config jta.toml")]
    Show(Show),
    /// Carry out an operator's decision on one transaction
    #[command(after_help = "\
Examples:
  jta resolve ID --forget --config jta.toml
  jta resolve ID --rollback --force --no-log --config jta.toml")]
    Resolve(Resolve),
    /// Work on the log itself
    #[command(subcommand)]
    Log(LogCommand),
    /// Say whether servers are fit for two-phase commit, and what to change
    #[command(after_help = "Example:\n  jta check --resource orders=postgres://app@db/shop")]
    Check(Check),
    /// Run the conformance suite on one resource
    #[command(after_help = "\
It leaves its rows in the table jta_tck, or its messages in the queues jta_tck.*.
Through JDBC the table is jta_tck_jdbc, and an embedded database is crashed and recovered.

Examples:
  jta tck --resource redb:scratch.redb
  jta tck --resource 'jdbc:derby:scratch;create=true' --classpath derby.jar
  jta tck --resource postgres://app@db/scratch --only recover")]
    Tck(Tck),
    /// Print completions for a shell
    #[command(after_help = "Example:\n  source <(jta completions bash)")]
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
}

#[derive(Subcommand)]
pub(crate) enum LogCommand {
    /// Check every checksum; changes nothing
    #[command(after_help = "Example:\n  jta log verify --log txlog")]
    Verify(LogOption),
}

#[derive(Args)]
pub(crate) struct LogOption {
    /// A folder, or a postgres:// URL for a shared log
    #[arg(long, value_name = "LOG", value_hint = ValueHint::DirPath)]
    pub(crate) log: Option<String>,
}

#[derive(Args)]
pub(crate) struct ResourceOptions {
    /// A resource: postgres://, mysql://, mariadb://, activemq://, http://, https://, redb:PATH,
    /// sqlite:PATH or jdbc:
    #[arg(long = "resource", value_name = "NAME=URL")]
    pub(crate) resources: Vec<String>,
}

#[derive(Args)]
pub(crate) struct Places {
    #[command(flatten)]
    pub(crate) log: LogOption,
    #[command(flatten)]
    pub(crate) resources: ResourceOptions,
    /// Go without the log of the configuration file, as when it is lost
    #[arg(long, conflicts_with = "log")]
    pub(crate) no_log: bool,
}

#[derive(Args)]
pub(crate) struct Drill {
    #[command(flatten)]
    pub(crate) log: LogOption,
    #[command(flatten)]
    pub(crate) resources: ResourceOptions,
    /// How many transactions run at once
    #[arg(long, value_name = "N", default_value = "4")]
    #[arg(value_parser = value_parser!(u16).range(1..=MAX_THREADS))]
    pub(crate) threads: u16,
    /// How long the work goes on
    #[arg(long, value_name = "S", default_value = "3", value_parser = positive_seconds)]
    pub(crate) seconds: Duration,
    /// How often to kill the work with SIGKILL; with 0 it runs in this process
    #[arg(long, value_name = "K", default_value = "5")]
    #[arg(default_value_if("serve", IsPresent, "0"))]
    pub(crate) kills: u32,
    /// The timeout of each transaction
    #[arg(long, value_name = "SECONDS", default_value = "60", value_parser = positive_seconds)]
    #[arg(default_value_if("serve", IsPresent, "10"))]
    pub(crate) timeout: Duration,
    /// Append the id of each committed transaction to this file
    #[arg(long, value_name = "FILE")]
    pub(crate) acks: Option<PathBuf>,
    /// Run tasks on tokio with the async adapters, in place of threads
    #[arg(long = "async")]
    pub(crate) asynchronous: bool,
    /// Enlist this database as a plain local transaction
    #[arg(long, value_name = "NAME")]
    pub(crate) last_resource: Option<String>,
    /// The lease of a shared log
    #[arg(long, value_name = "SECONDS", value_parser = positive_seconds)]
    pub(crate) lease: Option<Duration>,
    /// How long the recovery and the audit at the end each wait for a server that is down
    #[arg(long, value_name = "SECONDS", default_value = "60", value_parser = seconds)]
    pub(crate) wait: Duration,
    /// Be a callee at HOST:PORT, with the token in JTA_PEER_TOKEN; then --kills defaults to 0, and
    /// --timeout to 10
    #[arg(long, value_name = "ADDRESS", conflicts_with = "acks")]
    pub(crate) serve: Option<String>,
    /// How many threads sum the amounts of all resources in one snapshot, again and again
    #[arg(long, value_name = "N", default_value = "0", conflicts_with = "serve")]
    #[arg(value_parser = value_parser!(u16).range(0..=MAX_THREADS))]
    pub(crate) readers: u16,
    /// Let the readers use plain read-only transactions, to see the torn sums that they then get
    #[arg(long, requires = "readers")]
    pub(crate) without_snapshot: bool,
    /// Be the process that gets killed, with its settings on the standard input.
    #[arg(long, hide = true, exclusive = true)]
    pub(crate) child: bool,
}

#[derive(Args)]
pub(crate) struct Recover {
    #[command(flatten)]
    pub(crate) log: LogOption,
    #[command(flatten)]
    pub(crate) resources: ResourceOptions,
    /// How long to keep trying; a dead instance of a shared log gets its lease on top
    #[arg(long, value_name = "SECONDS", default_value = "10", value_parser = seconds)]
    pub(crate) wait: Duration,
}

#[derive(Args)]
pub(crate) struct Show {
    /// The transaction's id, or the XID of one of its branches, as `jta list` prints them
    #[arg(value_parser = transaction)]
    pub(crate) id: TransactionId,
    #[command(flatten)]
    pub(crate) places: Places,
}

#[derive(Args)]
pub(crate) struct Resolve {
    #[command(flatten)]
    pub(crate) subject: Show,
    #[command(flatten)]
    pub(crate) decision: Decision,
    /// Go against the log, or act without it; this can split the transaction
    #[arg(long)]
    pub(crate) force: bool,
}

#[derive(Args)]
#[group(required = true, multiple = false)]
pub(crate) struct Decision {
    /// Commit the branches that are still prepared
    #[arg(long)]
    pub(crate) commit: bool,
    /// Roll them back
    #[arg(long)]
    pub(crate) rollback: bool,
    /// The damage is mended: let the log and the resources forget it
    #[arg(long)]
    pub(crate) forget: bool,
}

#[derive(Args)]
pub(crate) struct Check {
    #[command(flatten)]
    pub(crate) log: LogOption,
    #[command(flatten)]
    pub(crate) resources: ResourceOptions,
    /// Check this database as a last resource, which never prepares
    #[arg(long, value_name = "NAME")]
    pub(crate) last_resource: Option<String>,
}

#[derive(Args)]
pub(crate) struct Tck {
    /// The resource: a URL, NAME=URL, or a name from the configuration file
    #[arg(long, value_name = "URL")]
    pub(crate) resource: Option<String>,
    /// Run only the cases whose id contains this text; repeatable
    #[arg(long, value_name = "TEXT")]
    pub(crate) only: Vec<String>,
    /// Picks the random call sequences
    #[arg(long, value_name = "N", default_value = "1")]
    pub(crate) seed: u64,
    /// How many cases run at once
    #[arg(long, value_name = "N", default_value = "8")]
    pub(crate) threads: NonZeroUsize,
}

fn seconds(text: &str) -> Result<Duration, String> {
    let number = text.trim().parse().ok().filter(|number| (0.0..=MAX_SECONDS).contains(number));
    let duration = number.and_then(|number: f64| Duration::try_from_secs_f64(number).ok());
    duration.ok_or_else(|| format!("expected seconds, such as 2 or 0.5, up to {MAX_SECONDS}"))
}

fn positive_seconds(text: &str) -> Result<Duration, String> {
    Some(seconds(text)?).filter(|time| !time.is_zero()).ok_or_else(|| "it cannot be zero".into())
}

fn transaction(text: &str) -> Result<TransactionId, String> {
    let text = text.trim();
    if !text.contains(':') {
        return text.parse().map_err(|error| format!("{error}"));
    }
    let xid: Xid = text.parse().map_err(|error| format!("{error}"))?;
    xid.transaction_id().ok_or_else(|| "the null XID names no transaction".into())
}
