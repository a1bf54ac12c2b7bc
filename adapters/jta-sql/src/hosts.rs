//! Choosing among the hosts of a URL, within one time limit.

use std::fmt;
use std::net::{IpAddr, ToSocketAddrs};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use jta_xa::XaResult;

use crate::role::{Match, Target};
use crate::{Failure, Host, Role, Threads, Url, Wire};

/// How long a host that did not answer is tried after the others.
const TRY_LAST_FOR: Duration = Duration::from_secs(30);

/// The time by which a connection must be open.
#[derive(Debug, Clone, Copy)]
pub struct Deadline {
    end: Instant,
    limit: Duration,
}

impl Deadline {
    pub(crate) fn after(limit: Duration) -> Self {
        let limit = crate::source::usable(limit);
        Self { end: Instant::now() + limit, limit }
    }

    /// The earlier of this deadline and `end`.
    pub(crate) fn at_most(self, end: Option<Instant>) -> Self {
        match end.filter(|end| *end < self.end) {
            Some(end) => Self::after(end.saturating_duration_since(Instant::now())),
            None => self,
        }
    }

    pub(crate) fn end(self) -> Instant {
        self.end
    }

    /// The time that is left. It is never zero, which sockets refuse as a timeout.
    pub fn remaining(self) -> Duration {
        self.end.saturating_duration_since(Instant::now()).max(Duration::from_millis(1))
    }

    pub(crate) fn has_passed(self) -> bool {
        Instant::now() >= self.end
    }

    /// The failure of a server that has let the deadline pass.
    pub(crate) fn missed(self) -> Failure {
        // A share of a limit is no round number.
        let millis = self.limit.as_micros().div_ceil(1000);
        Failure::silence(Duration::from_millis(millis.try_into().unwrap_or(u64::MAX)))
    }

    /// The deadline of the first of `parts` attempts that share what is left.
    fn share(self, parts: usize) -> Self {
        match u32::try_from(parts).unwrap_or(u32::MAX) {
            0 | 1 => self,
            parts => Self::after(self.remaining() / parts),
        }
    }
}

/// What a driver needs for one attempt to connect, beside its settings for the host.
#[derive(Clone)]
pub struct Attempt {
    /// The address to connect to, in place of looking the host's name up.
    pub address: Option<IpAddr>,
    /// The current password, in place of the URL's.
    pub password: Option<String>,
    /// When the caller gives up.
    pub deadline: Deadline,
    /// Whether the choice of a host depends on its [`Role`].
    pub needs_role: bool,
    /// For a driver that blocks while it connects.
    pub threads: Threads,
}

impl fmt::Debug for Attempt {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Attempt").field("address", &self.address).finish_non_exhaustive()
    }
}

/// Where a connection went, so that a second one can go there too.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Endpoint {
    host: usize,
    address: Option<IpAddr>,
}

impl Endpoint {
    /// Adds the address that a driver has found by itself.
    pub(crate) fn or_address(self, address: Option<IpAddr>) -> Self {
        Self { address: self.address.or(address), ..self }
    }
}

/// The hosts of one source, and what its connections have learnt of them.
pub(crate) struct Hosts<W: Wire> {
    hosts: Vec<KnownHost<W>>,
    target: Option<Target>,
    shuffle: bool,
    /// The source was checked or scanned, which only a primary can pass.
    serves_transactions: AtomicBool,
    threads: Threads,
}

struct KnownHost<W: Wire> {
    host: Host,
    config: W::Config,
    /// Each address of its name may be another server, as libpq has it.
    has_addresses: bool,
    was_primary: AtomicBool,
    silent_at: Mutex<Option<Instant>>,
}

impl<W: Wire> Hosts<W> {
    pub(crate) fn new(url: &Url) -> XaResult<Self> {
        let known = |url: Url| {
            let host = url.only_host()?.clone();
            let has_addresses = W::TAKES_ADDRESS
                && !host.is_socket()
                && host.name.parse::<IpAddr>().is_err()
                && url.parameters.iter().all(|(name, _)| name != "hostaddr");
            let (was_primary, silent_at) = Default::default();
            let config = W::configure(&url)?;
            Ok(KnownHost { host, config, has_addresses, was_primary, silent_at })
        };
        Ok(Self {
            hosts: url.for_each_host()?.into_iter().map(known).collect::<XaResult<_>>()?,
            target: url.target,
            shuffle: url.shuffle_hosts,
            serves_transactions: AtomicBool::new(false),
            threads: Threads::new(),
        })
    }

    /// Makes the source prefer a primary from now on, unless its URL says otherwise.
    pub(crate) fn prefer_primary(&self) {
        self.serves_transactions.store(true, Relaxed);
    }

    /// A URL without a target takes the first host that answers, as a program that reads from a
    /// replica expects. That changes once the source is known to need a primary.
    fn target(&self, host: usize) -> Target {
        let needs_primary =
            self.serves_transactions.load(Relaxed) || self.hosts[host].was_primary.load(Relaxed);
        self.target.unwrap_or(if needs_primary { Target::PreferPrimary } else { Target::Any })
    }

    pub(crate) fn prefers_primary(&self, endpoint: Endpoint) -> bool {
        self.target(endpoint.host) == Target::PreferPrimary
    }

    /// The settings for another connection to `endpoint`.
    pub(crate) fn attempt(
        &self,
        endpoint: Endpoint,
        password: Option<String>,
        deadline: Deadline,
    ) -> (&W::Config, Attempt) {
        let needs_role = self.hosts.len() > 1 || self.target(endpoint.host) != Target::Any;
        let (address, threads) = (endpoint.address, self.threads.clone());
        let attempt = Attempt { address, password, deadline, needs_role, threads };
        (&self.hosts[endpoint.host].config, attempt)
    }

    /// Calls `open` for one host after another, until it reaches a server that suits the URL. Each
    /// host gets its share of the time, so that a silent one does not hide the next.
    pub(crate) async fn connect<'a, T: Send, F>(
        &'a self,
        password: Option<String>,
        deadline: Deadline,
        open: impl Fn(&'a W::Config, Attempt) -> F,
    ) -> Result<(T, Endpoint), Failure>
    where
        F: Future<Output = Result<(T, Option<Role>), Failure>> + Send,
    {
        let (mut fallback, mut failures) = (None, Vec::new());
        let order = self.order();
        for (tried, &host) in order.iter().enumerate() {
            let (known, deadline) = (&self.hosts[host], deadline.share(order.len() - tried));
            let unanswered = Unanswered(known);
            let addresses = self.addresses(known, deadline).await.unwrap_or_else(|failure| {
                failures.push((host, failure));
                Vec::new()
            });
            for (tried, &address) in addresses.iter().enumerate() {
                let (endpoint, deadline) =
                    (Endpoint { host, address }, deadline.share(addresses.len() - tried));
                let (config, attempt) = self.attempt(endpoint, password.clone(), deadline);
                let opened = W::within(deadline.remaining(), open(config, attempt)).await;
                let (connection, role) = match opened {
                    Some(Ok(opened)) => opened,
                    Some(Err(failure)) if !deadline.has_passed() => {
                        failures.push((host, failure));
                        continue;
                    }
                    _ => {
                        failures.push((host, deadline.missed()));
                        continue;
                    }
                };
                known.was_primary.fetch_or(role == Some(Role::Primary), Relaxed);
                match role.map(|role| (self.target(host).matches(role), role)) {
                    None | Some((Match::Yes, _)) => {
                        unanswered.dismiss();
                        return Ok((connection, endpoint));
                    }
                    Some((Match::Fallback, _)) => {
                        fallback.get_or_insert((connection, endpoint));
                    }
                    Some((Match::No, role)) => {
                        let text = format!(
                            "the server {}, which target_session_attrs rules out",
                            role.describe()
                        );
                        failures.push((host, Failure::Lost(text)));
                    }
                }
            }
            if !deadline.has_passed() {
                unanswered.dismiss();
            }
        }
        fallback.ok_or_else(|| self.summarize(failures))
    }

    fn order(&self) -> Vec<usize> {
        let mut order: Vec<_> = (0..self.hosts.len()).collect();
        if self.shuffle {
            fastrand::shuffle(&mut order);
        }
        order.sort_by_cached_key(|&host| {
            self.hosts[host].silent_at().filter(|time| time.elapsed() < TRY_LAST_FOR)
        });
        order
    }

    async fn addresses(
        &self,
        known: &KnownHost<W>,
        deadline: Deadline,
    ) -> Result<Vec<Option<IpAddr>>, Failure> {
        if !known.has_addresses {
            return Ok(vec![None]);
        }
        let Host { name, port } = known.host.clone();
        let look_up = self.threads.run("the name look-up", move || (name, port).to_socket_addrs());
        let found = W::within(deadline.remaining(), look_up).await;
        let found =
            found.ok_or_else(|| Failure::Lost("the name look-up timed out".to_owned()))??;
        let mut addresses: Vec<_> =
            found.map_err(|error| Failure::lost(&error))?.map(|at| Some(at.ip())).collect();
        if self.shuffle {
            fastrand::shuffle(&mut addresses);
        }
        Ok(addresses)
    }

    /// One failure that tells of every host. A host that has refused the login is worth more to the
    /// reader than an address of it that does not listen.
    fn summarize(&self, mut failures: Vec<(usize, Failure)>) -> Failure {
        failures.sort_by_key(|(host, failure)| (*host, failure.is_lost()));
        failures.dedup_by_key(|(host, _)| *host);
        if failures.len() <= 1 {
            let none = || Failure::Lost("the host's name has no address".to_owned());
            return failures.pop().map_or_else(none, |(_, failure)| failure);
        }
        let line =
            |(host, failure): &(usize, Failure)| format!("{}: {failure}", self.hosts[*host].host);
        let text = failures.iter().map(line).collect::<Vec<_>>().join("; ");
        match failures.iter().any(|(_, failure)| failure.is_lost()) {
            true => Failure::Lost(text),
            false => Failure::Unfit(text),
        }
    }
}

impl<W: Wire> KnownHost<W> {
    fn silent_at(&self) -> MutexGuard<'_, Option<Instant>> {
        self.silent_at.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// Notes that a host has not answered, also if the caller gives up by dropping its future.
struct Unanswered<'a, W: Wire>(&'a KnownHost<W>);

impl<W: Wire> Unanswered<'_, W> {
    fn dismiss(self) {
        *self.0.silent_at() = None;
        std::mem::forget(self);
    }
}

impl<W: Wire> Drop for Unanswered<'_, W> {
    fn drop(&mut self) {
        *self.0.silent_at() = Some(Instant::now());
    }
}
