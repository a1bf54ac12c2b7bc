//! The XA calls of a connection. `CheckedSession.java` keeps their rules.

use std::sync::Arc;
use std::time::{Duration, Instant};

use jta_xa::{Flags, Vote, XaCode, XaError, XaResult, Xid};
use parking_lot::Mutex;

use crate::frame::{Operation, Reader, Request};
use crate::session::{Session, whole_seconds};
use crate::{Error, JdbcSource};

/// Dropping it closes the connection, even if clients are left.
#[derive(Debug)]
pub(crate) struct Resource {
    pub(crate) session: Arc<Session>,
    /// The pool's deadline for `ping` and `start`.
    pub(crate) deadline: Mutex<Option<Instant>>,
}

fn flag_bits(flags: Flags) -> i32 {
    flags.bits().cast_signed()
}

impl Resource {
    pub(crate) async fn connect(source: &JdbcSource, before: Option<Instant>) -> XaResult<Self> {
        let session = Session::open(source, before).await.map_err(Error::into_xa)?;
        Ok(Self { session: Arc::new(session), deadline: Mutex::new(None) })
    }

    pub(crate) async fn check(source: &JdbcSource) -> XaResult<()> {
        let resource = Self::connect(source, None).await?;
        let request = resource.session.request(Operation::Check);
        let (mut faults, mut risks) =
            resource.ask(request, |reply| Ok((reply.texts()?, reply.texts()?))).await?;
        if source.settings().inspecting {
            faults.append(&mut risks);
        }
        if !faults.is_empty() {
            let message = format!("{} is not fit: {}", source.label(), faults.join("; "));
            return Err(Error::setup(message).into_xa());
        }
        source.warn_once(&risks);
        resource.recover(Flags::FULL_SCAN).await.map(drop)
    }

    /// Sends before it returns.
    fn ask_by<T>(
        &self,
        deadline: Instant,
        request: Request,
        read: fn(&mut Reader) -> Result<T, Error>,
    ) -> impl Future<Output = XaResult<T>> {
        let call = self.session.call(request, deadline);
        async move { call.reply().await.and_then(|mut reply| read(&mut reply)).map_err(Error::into_xa) }
    }

    fn ask<T>(
        &self,
        request: Request,
        read: fn(&mut Reader) -> Result<T, Error>,
    ) -> impl Future<Output = XaResult<T>> {
        self.ask_by(self.session.network_deadline(), request, read)
    }

    fn borrower_deadline(&self) -> Instant {
        let own = self.session.network_deadline();
        self.deadline.lock().map_or(own, |deadline| deadline.min(own))
    }

    fn about(&self, xid: &Xid, operation: Operation) -> Request {
        self.session.request(operation).xid(xid)
    }

    pub(crate) async fn ping(&self) -> XaResult<()> {
        let request = self.session.request(Operation::Ping);
        self.ask_by(self.borrower_deadline(), request, |_| Ok(())).await
    }

    pub(crate) async fn start(&self, xid: &Xid, flags: Flags) -> XaResult<()> {
        if self.session.source.settings().inspecting {
            return Err(XaError::new(XaCode::PROTO, "a source for inspection starts no branch"));
        }
        let request = self.about(xid, Operation::Start).int(flag_bits(flags));
        self.ask_by(self.borrower_deadline(), request, |_| Ok(())).await
    }

    pub(crate) async fn end(&self, xid: &Xid, flags: Flags) -> XaResult<()> {
        self.ask(self.about(xid, Operation::End).int(flag_bits(flags)), |_| Ok(())).await
    }

    /// Sends before it returns.
    pub(crate) fn prepare(&self, xid: &Xid) -> impl Future<Output = XaResult<Vote>> + use<'_> {
        self.ask(self.about(xid, Operation::Prepare), |reply| {
            Vote::from_number(reply.int()?).ok_or_else(Reader::malformed)
        })
    }

    /// Sends before it returns.
    pub(crate) fn commit(
        &self,
        xid: &Xid,
        one_phase: bool,
    ) -> impl Future<Output = XaResult<()>> + use<'_> {
        self.ask(self.about(xid, Operation::Commit).boolean(one_phase), |_| Ok(()))
    }

    pub(crate) async fn rollback(&self, xid: &Xid) -> XaResult<()> {
        self.ask(self.about(xid, Operation::Rollback), |_| Ok(())).await
    }

    pub(crate) async fn forget(&self, xid: &Xid) -> XaResult<()> {
        self.ask(self.about(xid, Operation::Forget), |_| Ok(())).await
    }

    pub(crate) async fn recover(&self, flags: Flags) -> XaResult<Vec<Xid>> {
        let request = self.session.request(Operation::Recover).int(flag_bits(flags));
        let listed: Vec<_> = self
            .ask(request, |reply| {
                let count = reply.count()?;
                (0..count).map(|_| Ok((reply.int()?, reply.bytes()?, reply.bytes()?))).collect()
            })
            .await?;
        let xids = listed.iter().map(|(format, id, qualifier)| Xid::new(*format, id, qualifier));
        xids.collect::<Result<_, _>>().map_err(|error| {
            XaError::new(XaCode::RM_ERR, format!("the driver lists a malformed XID: {error}"))
        })
    }

    pub(crate) async fn transaction_timeout(&self) -> XaResult<Duration> {
        let request = self.session.request(Operation::GetTimeout);
        self.ask(request, |reply| Ok(Duration::from_secs(reply.int()?.try_into().unwrap_or(0))))
            .await
    }

    pub(crate) async fn set_transaction_timeout(&self, timeout: Duration) -> XaResult<bool> {
        let request = self.session.request(Operation::SetTimeout).int(whole_seconds(timeout));
        self.ask(request, Reader::boolean).await
    }

    /// If the driver cannot stop its call, closing the connection at least frees the caller.
    pub(crate) async fn interrupt(&self, xid: &Xid) -> XaResult<()> {
        if !self.session.is_open() {
            return Ok(());
        }
        let stopped = self.ask(self.about(xid, Operation::Interrupt), |_| Ok(())).await;
        stopped.inspect_err(|_| self.session.close())
    }
}

impl Drop for Resource {
    fn drop(&mut self) {
        self.session.close();
    }
}
