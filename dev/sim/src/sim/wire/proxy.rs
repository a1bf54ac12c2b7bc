//! All that lies between a caller and the instances of its peer: a load balancer, and a network
//! that loses, delays and repeats. Messages overtake each other, since each takes its own time.

use std::sync::Arc;
use std::time::Duration;

use futures_channel::oneshot;
use jta_log::{LogId, Serial};
use jta_xa::{BoxError, XaCode, Xid};

use super::application::{self, Job};
use super::instance::Instance;
use super::{NAMES, WireEvent, met, wire};
use crate::io::unless;
use crate::rules::caller::Transport;
use crate::rules::message::{Answer, Message, Reply, Request};
use crate::sim::executor::{self, OUTSIDE, Pid, is_alive, sleep, spawn, wait};
use crate::sim::world::{WEATHER, fail, note, strikes, world};
use crate::sim::{dice, node, threads};

/// How long a caller waits for an answer, while faults go on. Without them it is patient.
const PATIENCE: Duration = Duration::from_millis(250);

/// The identity of a service that the balancer should not have reached.
pub(super) const OTHER_LOG: &str = "another log";

#[derive(Default)]
pub(super) struct Balancer {
    /// It sends all messages of a branch to one instance, except those of phase two.
    sticky: bool,
    turns: usize,
    /// In how many messages it repeats one.
    repeats: usize,
}

impl Balancer {
    pub(super) fn draw() -> Self {
        Self { sticky: dice::one_in(2), turns: 0, repeats: dice::pick(&[0, 2, 6]) }
    }

    pub(super) fn is_sticky(&self) -> bool {
        self.sticky
    }
}

#[derive(Clone)]
pub(super) enum Payload {
    Call(Message),
    Request(Request, Arc<Job>),
}

#[derive(Debug)]
pub(super) struct Response {
    pub(super) answer: Answer,
    /// The application's own verdict, as a status code would give it.
    pub(super) succeeded: bool,
}

/// An error stands for anything that is not in the protocol's words.
type Delivery = Result<Response, &'static str>;

impl Payload {
    /// The branch, where only one instance can serve the message.
    fn affinity(&self) -> Option<&Xid> {
        match self {
            Self::Request(Request { xid, .. }, _)
            | Self::Call(Message::Prepare { xid, .. } | Message::Rollback { xid, .. }) => Some(xid),
            Self::Call(_) => None,
        }
    }

    /// One in how many is open to faults. A transaction that fails early tests little.
    fn shelter(&self) -> usize {
        match self {
            Self::Request(..) | Self::Call(Message::Identify) => 5,
            Self::Call(Message::Prepare { .. } | Message::Recover) => 3,
            Self::Call(_) => 1,
        }
    }

    /// Recovery goes on scanning for ever, so a scan never keeps a run from its end.
    fn changes_something(&self) -> bool {
        !matches!(self, Self::Call(Message::Identify | Message::Recover))
    }
}

/// The way from one process to one service.
#[derive(Clone, Copy)]
pub(super) struct Line {
    pub(super) process: Pid,
    pub(super) log: LogId,
    pub(super) from: usize,
    pub(super) to: usize,
}

impl Transport for Line {
    fn call(&self, message: &Message) -> Result<Answer, BoxError> {
        Ok(self.exchange(Payload::Call(message.clone()))?.answer)
    }
}

impl Line {
    /// Sends a message on its way, and waits. Nothing that happens to its sender can stop it.
    pub(super) fn exchange(self, payload: Payload) -> Delivery {
        if !is_alive(self.process) {
            return Err("the process has died");
        }
        executor::check_unlocked();
        let (sender, delivery) = oneshot::channel();
        in_flight(&payload.clone(), async move { drop(sender.send(self.travel(payload).await)) });
        let patience = if WEATHER.get().is_calm() { PATIENCE * 4 } else { PATIENCE };
        wait(unless(sleep(patience), delivery)).and_then(Result::ok).ok_or("no answer in time")?
    }

    async fn travel(self, payload: Payload) -> Delivery {
        let exposed = dice::one_in(payload.shelter());
        let suffers = |rate| exposed && strikes(rate);
        let tempts = exposed && payload.changes_something();
        let silence = |event| {
            note!("p{} -> {}: {event:?}", self.process, NAMES[self.to]);
            met(event);
            Err("the connection broke, or a proxy answered")
        };
        if tempts {
            node::tempt_fate(self.process);
        }
        sleep(dice::up_to(2)).await;
        if suffers(|weather| weather.lost_call) {
            return silence(WireEvent::LostMessage);
        }
        if let Payload::Call(message) = &payload
            && suffers(|weather| weather.impostor * 2)
        {
            return Ok(other_log(message));
        }
        if suffers(|weather| weather.late_call) {
            self.arrive_later(payload, 600);
            return silence(dice::pick(&[WireEvent::LateMessage, WireEvent::ProxyAnswered]));
        }
        if exposed && !WEATHER.get().is_calm() && dice::one_in(wire(|wire| wire.balancer.repeats)) {
            met(WireEvent::RepeatedMessage);
            let commits = matches!(payload, Payload::Call(Message::Commit { .. }));
            wire(|wire| wire.repeated_commit |= commits);
            match dice::one_in(2) {
                // The proxy has lost the first answer, and tries again.
                true => drop(self.arrive(payload.clone(), false).await),
                false => self.arrive_later(payload.clone(), dice::pick(&[4, 300])),
            }
        }
        let delivery = self.arrive(payload, tempts).await;
        sleep(dice::up_to(if suffers(|weather| weather.late_call) { 400 } else { 2 })).await;
        if suffers(|weather| weather.lost_call) {
            return silence(WireEvent::LostAnswer);
        }
        delivery
    }

    fn arrive_later(self, payload: Payload, millis: usize) {
        in_flight(&payload.clone(), async move {
            sleep(dice::up_to(millis)).await;
            drop(self.arrive(payload, false).await);
        });
    }

    /// Has one instance serve the message. If that dies first, nobody knows what it did.
    async fn arrive(self, payload: Payload, tempts: bool) -> Delivery {
        let instance = self.choose(&payload).ok_or("no instance is running")?;
        let (process, (sender, response)) = (instance.process, oneshot::channel());
        threads::spawn(process, move || {
            let response = self.serve(&instance, &payload);
            if tempts {
                node::tempt_fate(process);
            }
            if is_alive(process) {
                drop(sender.send(response));
            }
        });
        response.await.map_err(|_| "the instance has died")
    }

    fn choose(self, payload: &Payload) -> Option<Instance> {
        let processes: Vec<_> =
            world(|world| world.nodes.iter().map(|node| node.process).collect());
        wire(|wire| {
            let nodes = (0..processes.len()).filter(|node| wire.earlier_release != Some(*node));
            let running = nodes.filter_map(|node| wire.instances.get(&processes[node]));
            let running: Vec<_> =
                running.filter(|one| one.service == self.to && is_alive(one.process)).collect();
            wire.balancer.turns += usize::from(running.len() > 1);
            let branch = payload.affinity().and_then(Serial::from_xid);
            let turn = match branch {
                Some((serial, _)) if wire.balancer.sticky && !strikes(|w| w.lost_call) => {
                    serial.counter as usize
                }
                _ => wire.balancer.turns,
            };
            Some(running[turn.checked_rem(running.len())?].clone())
        })
    }

    fn serve(self, instance: &Instance, payload: &Payload) -> Response {
        let callee = &instance.callees[&self.from];
        let (what, response): (&dyn std::fmt::Debug, _) = match payload {
            Payload::Request(request, job) => {
                (request, application::serve(instance, callee, request, job))
            }
            Payload::Call(message) => {
                (message, Response { answer: callee.answer(message), succeeded: true })
            }
        };
        let reply = &response.answer.reply;
        note!("p{} -> p{}: {what:?} -> {reply:?}", self.process, instance.process);
        let own = |xid: &Xid| Serial::from_xid(xid).is_some_and(|(id, _)| id.log == self.log);
        match reply {
            Reply::Elsewhere => met(WireEvent::WrongInstance),
            Reply::Branches(listed) if !listed.iter().all(own) => {
                fail(format!("{} was shown another caller's branch", NAMES[self.from]));
            }
            _ => {}
        }
        response
    }
}

fn in_flight(payload: &Payload, journey: impl Future<Output = ()> + 'static) {
    let weight = usize::from(payload.changes_something());
    world(|world| world.calls_in_flight += weight);
    spawn(OUTSIDE, async move {
        journey.await;
        world(|world| world.calls_in_flight -= weight);
    });
}

/// The answer of a service with an empty log of its own.
fn other_log(message: &Message) -> Response {
    met(WireEvent::OtherLogAnswered);
    let reply = match message {
        Message::Identify => Reply::Done,
        Message::Recover => Reply::Branches(Vec::new()),
        _ => Reply::error(XaCode::NOTA, "this log has no such branch"),
    };
    Response { answer: Answer { identity: OTHER_LOG.to_owned(), reply }, succeeded: true }
}
