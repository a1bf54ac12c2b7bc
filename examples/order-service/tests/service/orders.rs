use std::net::Shutdown;
use std::thread;
use std::time::Instant;

use jta_servers::Fault;
use order_service::CREDIT_LIMIT;

use crate::service::{Service, status};

#[test]
fn an_order_is_in_both_databases_or_in_neither_even_over_a_kill() {
    let mut service = Service::start();
    assert_eq!(service.place(1, "amy", CREDIT_LIMIT), 201);
    assert_eq!(service.place(1, "bob", 5), 409);
    assert_eq!(service.place(2, "amy", 1), 402);
    assert_eq!(service.place(2, &"x".repeat(64), CREDIT_LIMIT + 1), 402);
    assert_eq!(service.place(2, &"x".repeat(65), 1), 422);
    assert_eq!(service.books(), format!("amy\t{CREDIT_LIMIT}"));

    let held = service.to_billing.trap("XA COMMIT", Fault::HoldRequest);
    let _client = service.send(2, "o'neil", 7);
    held.wait();
    service.kill();
    service.to_billing.cut();
    assert_eq!(service.billing.prepared().len(), 1);
    service.launch();
    assert_eq!(service.books(), format!("amy\t{CREDIT_LIMIT}\no'neil\t7"));
}

#[test]
fn the_books_agree_wherever_a_client_hangs_up() {
    let service = Service::start();
    let (orders, billing) = (&service.to_orders, &service.to_billing);
    // Where the request is when its client hangs up, and what the same order is told afterwards.
    let steps = [
        (orders, "amy", 201),
        (billing, "amy", 201),
        (orders, "PREPARE TRANSACTION", 409),
        (billing, "XA PREPARE", 409),
        (orders, "COMMIT PREPARED", 409),
        (billing, "XA COMMIT", 409),
    ];
    let mut id = 0;
    for (proxy, pattern, second_answer) in steps {
        for fault in [Fault::HoldRequest, Fault::HoldReply] {
            id += 1;
            let (trap, client) = (proxy.trap(pattern, fault), service.send(id, "amy", 10));
            trap.wait();
            client.shutdown(Shutdown::Write).unwrap();
            assert_eq!(status(client), None, "the service drops the request");
            trap.release();
            assert_eq!(service.place(id, "amy", 10), second_answer, "{pattern}, {fault:?}");
        }
    }
    assert_eq!(service.books(), "amy\t120");

    // Then a crowd, each of which hangs up somewhere in the time that one order takes.
    let crowd = |customer: u64| {
        let (mut random, name) = (fastrand::Rng::with_seed(customer), format!("c{customer}"));
        let (first, start) = (100 * customer as i64, Instant::now());
        assert_eq!(service.place(first, &name, 1), 201);
        let mut usual = start.elapsed();
        for id in first + 1..first + 20 {
            let client = service.send(id, &name, 1);
            client.set_read_timeout(Some(usual.mul_f64(0.01 + random.f64()))).unwrap();
            let _ = client.peek(&mut [0]);
            drop(client);
            let start = Instant::now();
            assert!([201, 409].contains(&service.place(id, &name, 1)));
            usual = start.elapsed();
        }
    };
    thread::scope(|scope| (1..=4).for_each(|customer| drop(scope.spawn(move || crowd(customer)))));
    assert_eq!(service.books(), "amy\t120\nc1\t20\nc2\t20\nc3\t20\nc4\t20");
}
