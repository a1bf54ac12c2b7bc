//! The way of a call from a manager to its resource and back, and all that can happen on it.

use std::fmt;
use std::time::Duration;

use futures_channel::oneshot::Sender;
use jta_log::Serial;
use jta_xa::{Flags, Marker, TransactionId, XaCode, Xid};

use super::coverage::{Event, UNLISTED};
use super::executor::{self, sleep};
use super::link::{Facade, Session};
use super::world::{World, count, fail, note, strikes, strikes_at, world};
use super::{dice, node, reader, subordinate};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Target {
    Store(usize),
    Subordinate,
}

impl Target {
    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Store(index) => ["orders", "billing", "stock"][index],
            Self::Subordinate => "subordinate",
        }
    }
}

#[derive(Clone)]
pub(super) enum Request {
    Start(Xid, Flags),
    /// A statement of the application, which writes or only reads.
    Work(Xid, bool),
    End(Xid, Flags),
    Interrupt(Xid),
    Prepare(Xid),
    CommitOnePhase(Xid),
    CommitWithMarker(Xid, Marker),
    Commit(Xid),
    Rollback(Xid),
    Forget(Xid),
    Recover,
    Settle(TransactionId),
    Markers(Vec<u8>),
    DeleteMarkers(Vec<TransactionId>),
    OpenSnapshot(Xid),
    HoldMarkers(Duration),
    FindMarkers(Vec<TransactionId>),
    ReleaseMarkers,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Method {
    Start,
    Work,
    End,
    Interrupt,
    Prepare,
    CommitOnePhase,
    CommitWithMarker,
    Commit,
    Rollback,
    Forget,
    Recover,
    Settle,
    Markers,
    DeleteMarkers,
    OpenSnapshot,
    /// Any of the three calls of a hold.
    HoldMarkers,
}

#[derive(Debug)]
pub(super) enum Reply {
    Done,
    ReadOnly,
    Branches(Vec<Xid>),
    Markers(Vec<Marker>),
}

impl Request {
    fn parts(&self) -> (Method, Option<&Xid>) {
        match self {
            Self::Start(xid, _) => (Method::Start, Some(xid)),
            Self::Work(xid, _) => (Method::Work, Some(xid)),
            Self::End(xid, _) => (Method::End, Some(xid)),
            Self::Interrupt(xid) => (Method::Interrupt, Some(xid)),
            Self::Prepare(xid) => (Method::Prepare, Some(xid)),
            Self::CommitOnePhase(xid) => (Method::CommitOnePhase, Some(xid)),
            Self::CommitWithMarker(xid, _) => (Method::CommitWithMarker, Some(xid)),
            Self::Commit(xid) => (Method::Commit, Some(xid)),
            Self::Rollback(xid) => (Method::Rollback, Some(xid)),
            Self::Forget(xid) => (Method::Forget, Some(xid)),
            Self::Recover => (Method::Recover, None),
            Self::Settle(_) => (Method::Settle, None),
            Self::Markers(_) => (Method::Markers, None),
            Self::DeleteMarkers(_) => (Method::DeleteMarkers, None),
            Self::OpenSnapshot(xid) => (Method::OpenSnapshot, Some(xid)),
            Self::HoldMarkers(_) | Self::FindMarkers(_) | Self::ReleaseMarkers => {
                (Method::HoldMarkers, None)
            }
        }
    }

    pub(super) fn method(&self) -> Method {
        self.parts().0
    }

    pub(super) fn xid(&self) -> Option<&Xid> {
        self.parts().1
    }
}

impl fmt::Display for Request {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}", self.method())?;
        match (self, self.xid().and_then(Serial::from_xid)) {
            (Self::Settle(id), _) => write!(f, " {id}"),
            (_, Some((id, branch))) => write!(f, " {}/{:x}.{branch}", id.incarnation, id.counter),
            (_, None) => Ok(()),
        }
    }
}

impl Method {
    /// The codes with which a resource may turn the call down and do nothing.
    fn refusals(self) -> &'static [XaCode] {
        use XaCode as X;
        match self {
            Self::Start => &[X::RM_ERR, X::PROTO, X::INVAL, X::NOTA, X::DUP_ID, X::OUTSIDE],
            Self::End | Self::Rollback => &[X::RM_ERR, X::PROTO, X::INVAL, X::NOTA, UNLISTED],
            Self::Prepare => &[X::RM_ERR, X::PROTO, X::INVAL, UNLISTED],
            Self::CommitOnePhase | Self::CommitWithMarker => &[X::PROTO, X::INVAL, UNLISTED],
            Self::Commit => &[X::RETRY, X::RM_ERR, X::PROTO, X::INVAL, X::NOTA, X::NOTA, UNLISTED],
            Self::Forget => &[X::RM_ERR, X::PROTO, X::INVAL, X::NOTA],
            // `XAER_INVAL` would say that the store never does this.
            Self::OpenSnapshot | Self::HoldMarkers => &[X::RM_ERR, X::PROTO],
            _ => &[X::RM_ERR, X::PROTO, X::INVAL],
        }
    }

    /// One in how many calls is open to faults. A transaction that fails early tests little.
    fn shelter(self) -> usize {
        match self {
            Self::Start | Self::Work | Self::End => 12,
            Self::Prepare | Self::Recover | Self::OpenSnapshot | Self::HoldMarkers => 2,
            _ => 1,
        }
    }
}

/// `None` makes the caller's driver panic.
pub(super) type Delivery = Option<Result<Reply, XaCode>>;

/// Sends a call on its way. Nothing that happens to its sender can stop it.
pub(super) fn send(from: Session, request: Request, caller: Sender<Delivery>) {
    let weight = usize::from(request.method() != Method::Recover);
    world(|world| {
        check_ownership(world, from, &request);
        world.calls_in_flight += weight;
    });
    executor::spawn(executor::OUTSIDE, async move {
        travel(from, &request, caller).await;
        world(|world| world.calls_in_flight -= weight);
    });
}

fn check_ownership(world: &World, from: Session, request: &Request) {
    let id = match request {
        Request::Settle(id) => Some(*id),
        _ => request.xid().and_then(Xid::transaction_id),
    };
    let Some(id) = id else { return };
    let level = usize::from(world.nodes[from.node].is_subordinate);
    let ours = request.xid().is_none_or(|xid| xid.format_id() == Serial::FORMAT_ID)
        && world.history.stories.iter().any(|story| story.ids.get(level) == Some(&id));
    if !ours {
        fail(format!("process {} touched {id}, which is not its log's: {request}", from.process));
    }
}

async fn travel(from: Session, request: &Request, caller: Sender<Delivery>) {
    let method = request.method();
    let exposed = dice::one_in(method.shelter());
    let suffers = |rate| exposed && strikes_at(method, rate);
    let say = |what: &dyn fmt::Debug| {
        note!("p{} c{} {}: {request} -> {what:?}", from.process, from.id, from.target.name());
    };
    let silence = |caller: Sender<Delivery>, event| {
        say(&event);
        count(event);
        let panics = method != Method::Work && dice::one_in(12);
        drop(caller.send((!panics).then_some(Err(XaCode::RM_FAIL))));
    };
    let tempt_fate = || {
        let recovering = from.part.is_none() && request.xid().is_some();
        if exposed && node::tempt_fate(from.process) && recovering {
            count(Event::CrashInRecovery);
        }
    };
    tempt_fate();
    sleep(dice::up_to(2)).await;
    if suffers(|weather| weather.lost_call) {
        return silence(caller, Event::LostRequest);
    }
    if suffers(|weather| weather.refusal) {
        let code = dice::pick(method.refusals());
        say(&("refused", code));
        return drop(caller.send(Some(Err(code))));
    }
    if suffers(|weather| weather.late_call) {
        silence(caller, Event::LateCall);
        sleep(dice::up_to(400)).await;
        let answer = arrive(from, request, exposed).await;
        if method == Method::Prepare && matches!(answer, Ok(Reply::Done)) {
            count(Event::LatePrepare);
        }
        return say(&("late", answer));
    }
    let slow = suffers(|weather| weather.late_call);
    let [there, back] = [(); 2].map(|()| slow && dice::one_in(2));
    if there || back {
        count(Event::SlowCall);
    }
    if there {
        sleep(dice::up_to(400)).await;
    }
    let answer = arrive(from, request, exposed).await;
    say(&answer);
    tempt_fate();
    sleep(dice::up_to(if back { 400 } else { 2 })).await;
    if suffers(|weather| weather.lost_call) {
        return silence(caller, Event::LostReply);
    }
    drop(caller.send(Some(answer)));
}

async fn arrive(from: Session, request: &Request, exposed: bool) -> Result<Reply, XaCode> {
    let index = match (from.facade, from.target, request) {
        (Facade::Genuine, Target::Store(index), _) => index,
        (Facade::Genuine, Target::Subordinate, _) => {
            return subordinate::serve(from, request).await;
        }
        (.., Request::Recover) => return Ok(Reply::Branches(Vec::new())),
        (.., Request::Settle(_) | Request::Markers(_)) => return Ok(Reply::Markers(Vec::new())),
        (Facade::OtherIdentity, ..) => return Err(XaCode::NOTA),
        (Facade::Replica, ..) => return Err(XaCode::RM_ERR),
    };
    if let Request::CommitWithMarker(..) = request {
        while world(|world| world.stores[index].hold.is_on()) {
            count(Event::MarkerHeld);
            sleep(reader::POLL).await;
        }
    }
    world(|World { stores, history, sessions, .. }| {
        let store = &mut stores[index];
        if exposed && strikes(|weather| weather.store_crash) {
            store.crash(history);
        }
        let closed = || !sessions.iter().any(|open| open.id == from.id);
        let down = store.epoch != from.epoch || store.down_until > executor::now();
        if down || (request.method() == Method::Start && closed()) {
            return Err(XaCode::RM_FAIL);
        }
        store.serve(from, request, history)
    })
}
