//! A second manager, in a process of its own, as a resource of the first.

use std::time::Duration;

use futures_channel::oneshot;
use jta_api::{Cause, Transaction};
use jta_xa::{Flags, Vote, XaCode, XaResult};

use super::coverage::Event;
use super::executor::{is_alive, spawn};
use super::history::Part;
use super::link::Session;
use super::network::{Reply, Request};
use super::node::Host;
use super::world::{WEATHER, count, note, world};
use super::{client, dice};
use crate::io;

/// Has the subordinate's process serve a call. If that dies first, nobody knows what it did.
pub(super) async fn serve(from: Session, request: &Request) -> Result<Reply, XaCode> {
    let host = world(|world| {
        let node = world.nodes.iter().position(|node| node.is_subordinate)?;
        let (process, manager) = (world.nodes[node].process, world.nodes[node].manager.clone()?);
        Some(Host { node, process, manager })
    });
    let (host, request) = (host.ok_or(XaCode::RM_FAIL)?, request.clone());
    let (replier, reply) = oneshot::channel();
    spawn(host.process, async move {
        let answer = handle(&host, from, request).await;
        if is_alive(host.process) {
            drop(replier.send(answer.map_err(|error| error.code())));
        }
    });
    reply.await.unwrap_or(Err(XaCode::RM_FAIL))
}

async fn handle(host: &Host, from: Session, request: Request) -> XaResult<Reply> {
    let (manager, driver) = (&host.manager, io::Caller::Task);
    let terminator = manager.terminator();
    let story = || from.part.map(|part| part.story).ok_or(XaCode::PROTO);
    let imported = |xid| {
        let transaction = manager.imported(xid).ok_or(XaCode::NOTA)?;
        manager.own(transaction).map_err(|_| XaCode::NOTA)
    };
    match &request {
        Request::Start(xid, _) => {
            let hurried = !WEATHER.get().is_calm() && dice::one_in(8);
            let timeout = if hurried { dice::up_to(40) } else { Duration::from_secs(1) };
            let timeout = timeout + Duration::from_micros(1);
            let transaction = manager.import(xid, timeout).map_err(|_| XaCode::RM_ERR)?;
            let (story, id) = (story()?, transaction.id());
            note!("T{story} is imported as {id}");
            world(|world| world.history.stories[story].ids.push(id));
        }
        Request::Work(xid, _) => {
            let (transaction, part) = (imported(xid)?, Part { story: story()?, nested: true });
            let done = client::statements(host, &transaction, part, driver).await;
            done.map_err(|_| XaCode::RM_ERR)?;
        }
        Request::End(xid, Flags::FAIL) => drop(imported(xid)?.set_rollback_only()),
        Request::End(xid, _) => drop(imported(xid)?),
        Request::Interrupt(xid) => {
            let transaction = imported(xid)?;
            transaction.abort(transaction.reason(Cause::Timeout, "its superior stopped it"));
        }
        Request::Prepare(xid) => match terminator.vote(xid, driver).await? {
            Vote::ReadOnly => return Ok(Reply::ReadOnly),
            Vote::Commit => count(Event::SubordinateVoted),
        },
        Request::CommitOnePhase(xid) => {
            let story = story()?;
            world(|world| world.history.stories[story].delegated = true);
            count(Event::SubordinateAlone);
            terminator.commit_alone(xid, driver).await?;
        }
        Request::Commit(xid) => terminator.decide(xid, jta_log::Decision::Commit, driver).await?,
        Request::Rollback(xid) => {
            terminator.decide(xid, jta_log::Decision::Rollback, driver).await?
        }
        Request::Forget(xid) => terminator.forget_heuristic(xid, driver).await?,
        Request::Recover => return Ok(Reply::Branches(terminator.scan(driver).await?)),
        _ => return Err(XaCode::PROTO.into()),
    }
    Ok(Reply::Done)
}
