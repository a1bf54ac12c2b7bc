//! One connection in the JVM. The blocking and the async API both wait on its futures.

use std::fmt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use jta_xa::ResourceInfo;

use crate::calls::{Answer, Status};
use crate::frame::{Operation, Reader, Request};
use crate::jvm::{Jvm, spawn};
use crate::secret::Secrets;
use crate::source::PasswordProvider;
use crate::{Error, JdbcSource};

const MAX_PASSWORD_THREADS: usize = 256;

/// Dropping it closes the connection.
pub(crate) struct Session {
    pub(crate) source: JdbcSource,
    pub(crate) info: ResourceInfo,
    pub(crate) product: String,
    jvm: Arc<Jvm>,
    number: u64,
    status: Arc<Status>,
    secrets: Secrets,
}

/// A request that has been sent. If its answer is late or is not waited for, the connection is
/// closed, which stops the work and rolls back what is not prepared.
#[must_use]
pub(crate) struct Call<'a> {
    session: &'a Session,
    answer: Result<Arc<Answer>, Error>,
    answered: bool,
}

impl Call<'_> {
    async fn arrival(mut self) -> Result<Reader, Error> {
        let reply = self.answer.clone()?.arrival().await?;
        self.answered = true;
        Ok(reply)
    }

    pub(crate) async fn reply(self) -> Result<Reader, Error> {
        let secrets = &self.session.secrets;
        let mut reply = self.arrival().await?;
        match reply.boolean()? {
            true => Err(Error::read(&mut reply, secrets)?),
            false => Ok(reply),
        }
    }
}

impl Drop for Call<'_> {
    fn drop(&mut self) {
        if self.answer.is_ok() && !self.answered {
            self.session.close();
        }
    }
}

impl Session {
    pub(crate) async fn open(source: &JdbcSource, before: Option<Instant>) -> Result<Self, Error> {
        let own = Instant::now() + source.settings().connect_timeout;
        let opened = Self::open_by(source, before.map_or(own, |before| before.min(own))).await;
        opened.map_err(|error| error.context(format_args!("cannot connect to {}", source.label())))
    }

    async fn open_by(source: &JdbcSource, deadline: Instant) -> Result<Self, Error> {
        let settings = source.settings();
        let class = source.xa_class_name().ok_or_else(|| {
            Error::setup("the URL does not tell the driver's XADataSource: name its class")
        })?;
        let jvm = source.jvm().current_or_start()?;
        let mut session = Self {
            source: source.clone(),
            info: ResourceInfo::new(""),
            product: String::new(),
            number: jvm.next_connection(),
            jvm,
            status: Arc::default(),
            secrets: Secrets::default(),
        };
        let mut properties = settings.properties.clone();
        if let Some(provider) = &settings.password_provider {
            properties.push(("password".to_owned(), session.password(provider, deadline).await?));
        }
        session.secrets.add_url(&settings.url);
        properties.iter().for_each(|(name, value)| session.secrets.add_property(name, value));
        session.tell_jvm();

        let request = session.request(Operation::Open).bytes(class).bytes(&settings.url);
        let request = request.count(properties.len());
        let request = properties
            .iter()
            .fold(request, |request, (name, value)| request.bytes(name).bytes(value));
        let request = request.boolean(settings.identity.is_some());
        let request = (settings.identity.iter().fold(request, Request::bytes))
            .int(settings.isolation_level.map_or(0, |level| level as i32))
            .int(whole_seconds(settings.connect_timeout))
            .int(whole_seconds(settings.statement_timeout))
            .boolean(settings.inspecting)
            .boolean(settings.direct);
        let mut reply = session.call(request, deadline).reply().await?;
        session.product = reply.text()?;
        session.info = ResourceInfo::new(reply.text()?)
            .with_replica(reply.boolean()?)
            .with_joinable(settings.direct);
        Ok(session)
    }

    fn tell_jvm(&self) {
        self.jvm.state.secrets.lock().extend(&self.secrets);
        let mut limit = self.jvm.state.silence_limit.lock();
        *limit = self.source.settings().network_timeout.max(*limit);
    }

    /// The provider answers a call as the JVM would, so that the supervisor keeps its deadline.
    async fn password(
        &self,
        provider: &Arc<PasswordProvider>,
        by: Instant,
    ) -> Result<String, Error> {
        let (call, answer) = self.jvm.expect(&self.status, by)?;
        let (shared, state) = (Arc::clone(provider), Arc::clone(&self.jvm.state));
        let ask = move || {
            let password = catch_unwind(AssertUnwindSafe(|| (shared.callback)()));
            shared.running.fetch_sub(1, SeqCst);
            let password = password.unwrap_or_else(|_| Err("it panicked".into()));
            let field =
                |text: String| [&(text.len() as u32).to_be_bytes(), text.as_bytes()].concat();
            state.calls.answer(call, password.map(field).map(Reader::of).map_err(Error::lost));
        };
        let asked = match provider.running.fetch_add(1, SeqCst) {
            ..MAX_PASSWORD_THREADS => spawn("jta-jdbc-login", ask).map(drop),
            _ => Err(Error::lost(format!("{MAX_PASSWORD_THREADS} of its calls have not returned"))),
        };
        if let Err(error) = asked {
            provider.running.fetch_sub(1, SeqCst);
            self.jvm.state.calls.answer(call, Err(error));
        }
        let arrival = Call { session: self, answer: Ok(answer), answered: false }.arrival().await;
        arrival.map_err(|error| error.context("asking the password provider"))?.text()
    }

    pub(crate) fn request(&self, operation: Operation) -> Request {
        Request::new(self.number, operation)
    }

    /// Sends at once, and never waits.
    pub(crate) fn call(&self, request: Request, deadline: Instant) -> Call<'_> {
        let answer = self.jvm.expect(&self.status, deadline).and_then(|(call, answer)| {
            let sent = self.jvm.send(request, call);
            sent.inspect_err(|error| self.jvm.state.calls.answer(call, Err(error.clone())))?;
            Ok(answer)
        });
        Call { session: self, answer, answered: false }
    }

    /// Sends a request whose answer does not matter.
    pub(crate) fn notify(&self, request: Request) {
        let _ = self.jvm.send(request, 0);
    }

    pub(crate) fn network_deadline(&self) -> Instant {
        Instant::now() + self.source.settings().network_timeout
    }

    pub(crate) fn association(&self) -> i64 {
        self.status.association.load(SeqCst)
    }

    pub(crate) fn is_open(&self) -> bool {
        !self.status.closed.load(SeqCst) && self.jvm.is_alive()
    }

    pub(crate) fn is_reusable(&self) -> bool {
        self.status.reusable.load(SeqCst) && self.is_open()
    }

    /// Never waits.
    pub(crate) fn close(&self) {
        if !self.status.closed.swap(true, SeqCst) && self.jvm.is_ours() {
            self.notify(self.request(Operation::Close));
            self.jvm.state.calls.close(&self.status);
        }
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        self.close();
    }
}

impl fmt::Debug for Session {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Session")
            .field("identity", &self.info.identity())
            .field("open", &self.is_open())
            .finish_non_exhaustive()
    }
}

/// JDBC counts in seconds, and takes 0 for no limit, so a part of a second counts as one.
pub(crate) fn whole_seconds(time: Duration) -> i32 {
    time.as_nanos().div_ceil(1_000_000_000).try_into().unwrap_or(i32::MAX)
}
