use std::fmt::{Debug, Write};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, Once};

use jta_tck::script::Method;
use jta_tm::UserTransaction;
use jta_xa::XaCode;
use tracing::field::Field;
use tracing::span::{Attributes, Id, Record};
use tracing::{Event, Level, Metadata, Subscriber};

use crate::recovery::{orphan, owing};
use crate::rig::Rig;

/// The warnings, errors and spans of the whole process, for they come from the manager's own threads.
static LINES: Mutex<Vec<String>> = Mutex::new(Vec::new());

static WANT_SPANS: AtomicBool = AtomicBool::new(false);

struct Collector;

impl Subscriber for Collector {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        *metadata.level() <= Level::WARN || metadata.is_span()
    }

    fn event(&self, event: &Event<'_>) {
        let mut line = String::new();
        event.record(&mut |field: &Field, value: &dyn Debug| {
            write!(line, "{field}={value:?} ").unwrap()
        });
        LINES.lock().unwrap().push(line);
    }

    fn new_span(&self, span: &Attributes<'_>) -> Id {
        let mut line = format!("span {} ", span.metadata().name());
        span.record(&mut |field: &Field, value: &dyn Debug| {
            write!(line, "{field}:{value:?}").unwrap()
        });
        // Other tests make very many.
        if WANT_SPANS.load(Ordering::SeqCst) {
            LINES.lock().unwrap().push(line);
        }
        Id::from_u64(1)
    }

    fn record(&self, _: &Id, _: &Record<'_>) {}
    fn record_follows_from(&self, _: &Id, _: &Id) {}
    fn enter(&self, _: &Id) {}
    fn exit(&self, _: &Id) {}
}

pub(crate) fn lines_with(word: &str) -> Vec<String> {
    static INSTALL: Once = Once::new();
    INSTALL.call_once(|| tracing::subscriber::set_global_default(Collector).unwrap());
    LINES.lock().unwrap().iter().filter(|line| line.contains(word)).cloned().collect()
}

#[test]
fn each_problem_is_one_warning_however_often_it_is_retried() {
    assert_eq!(lines_with("flaky"), [""; 0]);
    let rig = Rig::new();
    let (flaky, b) = (rig.resource("flaky"), rig.resource("b"));
    flaky.always(Method::Commit, XaCode::RM_FAIL).plant_prepared(&orphan(&Rig::new(), 0));
    let id = rig.begin(&[&flaky, &b]).id();
    rig.tm.commit().unwrap();
    for _ in 0..5 {
        assert!(!rig.recover_once().is_clean());
    }
    flaky.clear_answers();
    rig.recover_fully();
    let warnings = lines_with("resource=\"flaky\"");
    assert_eq!(warnings.len(), 3, "{warnings:#?}");
    assert!(warnings[0].contains("commit pending") && warnings[0].contains(&id.to_string()));
    assert!(
        warnings[1].contains("recovery cannot finish") && warnings[1].contains(&id.to_string())
    );
    assert!(warnings[2].contains("belongs to another log"));
}

#[test]
fn spans_name_the_transaction_and_the_resource() {
    assert_eq!(lines_with("traced"), [""; 0]);
    WANT_SPANS.store(true, Ordering::SeqCst);
    let rig = Rig::new();
    let id = rig.begin(&[&rig.resource("traced")]).id();
    rig.tm.commit().unwrap();
    rig.recover_fully();
    WANT_SPANS.store(false, Ordering::SeqCst);
    assert_eq!(lines_with(&id.to_string()), [format!("span complete transaction:{id}")]);
    assert_eq!(lines_with("traced"), ["span recover resource:\"traced\""]);
}

#[test]
fn the_snapshot_counts_outcomes_and_what_is_in_doubt() {
    let rig = Rig::new();
    let (a, b) = owing(&rig);
    for code in [XaCode::RB_OTHER, XaCode::HEUR_MIX, XaCode::RM_FAIL] {
        b.once(Method::Commit, code);
        rig.commit(&[&b]).unwrap_err();
    }
    rig.begin(&[&a]);
    let stats = rig.tm.stats();
    let outcomes = [stats.committed, stats.rolled_back, stats.heuristic, stats.unknown];
    assert_eq!((stats.begun, stats.open, outcomes), (5, 1, [1; 4]));
    assert_eq!((stats.in_doubt, stats.damaged, stats.commit_latency.count()), (2, 1, 1));
    assert!(stats.oldest_in_doubt.is_some() && stats.commit_latency.quantile(0.99).is_some());
    assert!(!rig.recover_once().is_clean());
    assert_eq!((rig.tm.stats().in_doubt, rig.tm.stats().recovered), (1, 1));
}

#[cfg(feature = "metrics")]
#[test]
fn the_figures_reach_the_metrics_crate() {
    use metrics::{Counter, Gauge, Histogram, Key, KeyName, Recorder, SharedString, Unit};

    static KEYS: Mutex<std::collections::BTreeSet<String>> =
        Mutex::new(std::collections::BTreeSet::new());

    struct Keys;

    fn note<T>(key: &Key, handle: T) -> T {
        let mut keys = KEYS.lock().unwrap();
        keys.extend(
            [key.name()].into_iter().chain(key.labels().map(|l| l.value())).map(str::to_owned),
        );
        handle
    }

    impl Recorder for Keys {
        fn describe_counter(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}
        fn describe_gauge(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}
        fn describe_histogram(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}

        fn register_counter(&self, key: &Key, _: &metrics::Metadata<'_>) -> Counter {
            note(key, Counter::noop())
        }

        fn register_gauge(&self, key: &Key, _: &metrics::Metadata<'_>) -> Gauge {
            note(key, Gauge::noop())
        }

        fn register_histogram(&self, key: &Key, _: &metrics::Metadata<'_>) -> Histogram {
            note(key, Histogram::noop())
        }
    }

    assert!(metrics::set_global_recorder(Keys).is_ok());
    let rig = Rig::new();
    rig.commit(&[]).unwrap();
    rig.recover_fully();
    let keys = KEYS.lock().unwrap().clone();
    for key in
        ["jta_transactions_total", "committed", "jta_commit_seconds", "jta_oldest_in_doubt_seconds"]
    {
        assert!(keys.contains(key), "{key} is not in {keys:?}");
    }
    assert!(keys.contains(&rig.tm.log_id().to_string()), "no figure names its log: {keys:?}");
}
