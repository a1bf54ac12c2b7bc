//! Tables of waits, and who must roll back. A transaction's number is its age, so 1 is the oldest. Its
//! session in server `s` has the same number, and sessions from 90 on are other people's.

use std::time::Duration;

use jta_log::{Incarnation, LogId, Serial};
use jta_xa::{LockOwner, LockWait, Xid};

use super::detector::{Detector, Victim};
use super::graph::{Edge, Node, Reason, Stage};
use super::report::Report;
use super::survey::{Member, Survey};

/// The server, the waiter and the holder.
type Waits = [(u64, u64, u64)];

const OPPOSITE_ORDERS: &Waits = &[(1, 1, 2), (2, 2, 1)];

fn serial(counter: u64) -> Serial {
    Serial { log: LogId::from_bytes([1; 16]), incarnation: Incarnation::from_number(1), counter }
}

fn survey(members: &[u64], waits: &Waits, id: u64) -> Survey {
    let member = |&number: &u64| Member {
        serial: serial(number),
        began: number,
        stage: Some(Stage::Working),
        leaving: false,
        outer: None,
        superior: None,
        sessions: [(1, "a"), (2, "b")]
            .map(|(s, name)| (Node::Session(s, number), name.into()))
            .into(),
    };
    let answer = |(server, name): (u64, &str)| {
        let session = |number| LockOwner::Session { server, number };
        let here = waits.iter().filter(|wait| wait.0 == server);
        (
            name.into(),
            here.map(|wait| LockWait::new(id, session(wait.1), session(wait.2))).collect(),
        )
    };
    let answers = [(1, "a"), (2, "b")].map(answer).into();
    Survey { answers, members: members.iter().map(member).collect(), borrowers: Vec::new() }
}

fn look(detector: &mut Detector, survey: Survey, seconds: u64) -> Vec<Victim> {
    let report = detector.report(survey, Duration::from_secs(seconds));
    detector.judge(&report, None).victims
}

/// The victims of two looks that see the same.
fn victims_with(waits: &Waits, change: impl Fn(&mut Survey)) -> Vec<Victim> {
    let mut detector = Detector::new(1);
    let mut next = || {
        let mut survey = survey(&[1, 2, 3, 4], waits, 0);
        change(&mut survey);
        look(&mut detector, survey, 0)
    };
    assert_eq!(next(), []);
    next()
}

fn numbers(victims: Vec<Victim>) -> Vec<u64> {
    victims.iter().map(|victim| victim.serial.counter).collect()
}

#[test]
fn one_look_breaks_every_cycle_at_its_youngest_and_touches_nobody_else() {
    let rows: [(&Waits, &[u64]); 8] = [
        (OPPOSITE_ORDERS, &[2]),
        (&[(1, 1, 3), (2, 3, 2), (1, 2, 1)], &[3]),
        // A chain, and a queue behind a cycle.
        (&[(1, 1, 2), (2, 2, 3), (1, 3, 4)], &[]),
        (&[(1, 1, 2), (2, 2, 1), (1, 3, 2), (1, 4, 3), (1, 4, 2)], &[2]),
        // Two cycles apart, two through the oldest, and two that one victim breaks.
        (&[(1, 1, 2), (2, 2, 1), (1, 3, 4), (2, 4, 3)], &[2, 4]),
        (&[(1, 1, 2), (1, 1, 3), (2, 2, 1), (2, 3, 1)], &[2, 3]),
        (&[(1, 1, 2), (1, 1, 4), (1, 4, 2), (2, 2, 1)], &[2]),
        // Through somebody else's session.
        (&[(1, 1, 90), (1, 90, 2), (2, 2, 1)], &[2]),
    ];
    for (waits, expected) in rows {
        assert_eq!(numbers(victims_with(waits, |_| ())), expected, "{waits:?}");
    }
}

#[test]
fn a_cycle_counts_only_if_the_same_waits_are_seen_twice() {
    let mut detector = Detector::new(1);
    for id in 0..3 {
        assert_eq!(look(&mut detector, survey(&[1, 2], OPPOSITE_ORDERS, id), 0), []);
    }
    // Another transaction has the session of the second.
    let mut reused = survey(&[1, 2], OPPOSITE_ORDERS, 2);
    reused.members[1].serial = serial(3);
    assert_eq!(look(&mut detector, reused, 0), []);
}

#[test]
fn one_that_has_begun_to_commit_is_passed_over() {
    let (working, callbacks) = (Some(Stage::Working), Some(Stage::Callbacks));
    let rows: [(_, &[u64]); 5] = [
        ([working, None], &[1]),
        ([working, callbacks], &[1]),
        ([callbacks, callbacks], &[2]),
        ([callbacks, None], &[1]),
        ([None, None], &[]),
    ];
    for (stages, expected) in rows {
        let set = |survey: &mut Survey| [survey.members[0].stage, survey.members[1].stage] = stages;
        let waits = &[(1, 1, 2), (2, 2, 1), (1, 3, 2)];
        assert_eq!(numbers(victims_with(waits, set)), expected, "{stages:?}");
    }
}

#[test]
fn a_cycle_gets_no_second_victim_while_the_first_rolls_back() {
    let leave =
        |survey: &mut Survey| (survey.members[1].stage, survey.members[1].leaving) = (None, true);
    assert_eq!(victims_with(OPPOSITE_ORDERS, leave), []);
}

#[test]
fn a_server_gets_its_turn_to_end_a_cycle_that_it_can_see() {
    let mut detector = Detector::new(1);
    let mut at =
        |time| numbers(look(&mut detector, survey(&[1, 2], &[(1, 1, 2), (1, 2, 1)], 0), time));
    assert_eq!([at(0), at(1), at(1), at(2), at(2)], [&[][..], &[], &[], &[], &[2]]);
}

#[test]
fn a_wait_for_a_full_pool_is_a_deadlock_only_if_no_holder_can_go_on() {
    let queue = |survey: &mut Survey| {
        let node = |number| Node::Transaction(serial(number));
        survey.borrowers.push(Edge::new(Reason::Connection, node(1), [node(2), node(3)]));
    };
    assert_eq!(victims_with(&[(2, 2, 1)], queue), []);
    assert_eq!(numbers(victims_with(&[(2, 2, 1), (2, 3, 1)], queue)), [3]);
}

#[test]
fn an_inner_transaction_is_as_old_as_its_outer_one_and_leaves_the_retry_to_it() {
    let nest = |outer| move |survey: &mut Survey| survey.members[3].outer = Some(serial(outer));
    let summary = |mut victims: Vec<Victim>| {
        let victim = victims.pop().unwrap();
        (victim.serial.counter, victim.recurs, victim.worth_retrying)
    };
    assert_eq!(summary(victims_with(&[(1, 4, 1)], nest(1))), (4, true, vec![]));
    assert_eq!(summary(victims_with(&[(1, 4, 2), (2, 2, 1)], nest(1))), (2, false, vec![]));
    assert_eq!(summary(victims_with(&[(1, 4, 2), (2, 2, 3)], nest(3))), (4, true, vec![serial(3)]));
    assert_eq!(summary(victims_with(&[(1, 4, 2), (2, 2, 4)], nest(3))), (4, false, vec![]));
}

#[test]
fn two_imports_of_one_transaction_deadlock_over_a_lock_and_two_of_different_ones_do_not() {
    for (second, expected) in [(b"x", &[2][..]), (b"y", &[])] {
        let import = |survey: &mut Survey| {
            survey.members[0].superior = Xid::new(1, b"x", b"1").ok();
            survey.members[1].superior = Xid::new(1, second, b"2").ok();
        };
        assert_eq!(numbers(victims_with(&[(1, 2, 1)], import)), expected);
    }
}

#[test]
fn the_error_shows_each_step_of_the_cycle() {
    let victim = victims_with(&[(1, 1, 90), (1, 90, 2), (2, 2, 1)], |_| ()).pop().unwrap();
    let (one, two) = (serial(1), serial(2));
    let expected = format!(
        "transaction {two} waits in \"b\" for a lock of transaction {one}, which waits in \"a\" for \
         a lock of session 90, which waits in \"a\" for a lock of transaction {two}"
    );
    assert_eq!(victim.cycle, expected);
}

/// Each transaction has an instance of its own. Returns the victims of each look.
fn on_two_instances(order: &[usize]) -> Vec<Vec<u64>> {
    let (mut detectors, mut shown) = ([1, 2].map(Detector::new), [Vec::new(), Vec::new()]);
    let look = |&at: &usize| {
        let own =
            detectors[at].report(survey(&[at as u64 + 1], OPPOSITE_ORDERS, 0), Duration::ZERO);
        shown[at] = own.encode();
        let others = Report::decode(&shown[1 - at]).into_iter().collect();
        numbers(detectors[at].judge(&own, Some(others)).victims)
    };
    order.iter().map(look).collect()
}

#[test]
fn instances_agree_on_one_victim() {
    assert_eq!(on_two_instances(&[0, 1, 0, 1, 0, 1, 0]), [&[][..], &[], &[], &[], &[], &[2], &[]]);
}

#[test]
fn a_report_that_is_read_again_or_may_have_been_under_way_is_no_second_look() {
    assert_eq!(on_two_instances(&[0, 1, 1, 1, 0, 1, 1]).concat(), []);
}

#[test]
fn a_report_comes_back_whole_and_no_damage_to_it_panics() {
    let report =
        Detector::new(7).report(survey(&[1, 2], &[(1, 1, 90), (2, 2, 1)], 5), Duration::ZERO);
    let bytes = report.encode();
    assert_eq!(Report::decode(&bytes), Some(report.clone()));
    for at in 0..bytes.len() {
        let mut damaged = bytes.clone();
        damaged[at] ^= 0xff;
        for bytes in [&damaged, &bytes[..at]] {
            let other = Report::decode(bytes);
            assert_ne!(other.as_ref(), Some(&report));
            let mut detector = Detector::new(1);
            let own = detector.report(Survey::default(), Duration::ZERO);
            assert_eq!(detector.judge(&own, Some(other.into_iter().collect())).victims, []);
        }
    }
}

#[test]
fn a_report_leaves_out_the_edges_that_do_not_fit() {
    let waits: Vec<_> = (100..30_000).map(|holder| (1, 1, holder)).collect();
    let bytes = Detector::new(1).report(survey(&[1], &waits, 0), Duration::ZERO).encode();
    assert!(
        (crate::limits::MAX_REPORT_SIZE - 100..=crate::limits::MAX_REPORT_SIZE)
            .contains(&bytes.len())
    );
    assert!(Report::decode(&bytes).is_some());
}

#[test]
fn a_queue_is_reported_with_one_edge_for_each_waiter() {
    let waiters = 2..200;
    let ahead = |waiter| (1..waiter).map(move |ahead| (1, waiter, ahead));
    let (members, waits): (Vec<_>, Vec<_>) =
        (waiters.clone().collect(), waiters.flat_map(ahead).collect());
    let report = Detector::new(1).report(survey(&members, &waits, 0), Duration::ZERO);
    let locks = report.edges.iter().filter(|edge| edge.reason == Reason::Lock);
    assert_eq!(
        locks.map(|edge| edge.holders.clone()).collect::<Vec<_>>(),
        vec![[Node::Session(1, 1)]; 198]
    );
}

#[test]
fn a_session_that_two_transactions_claim_makes_no_cycle() {
    let claim =
        |survey: &mut Survey| survey.members[1].sessions.push((Node::Session(1, 1), "c".into()));
    assert_eq!(victims_with(&[(1, 2, 1)], claim), []);
}
