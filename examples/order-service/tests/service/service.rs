use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::process::{Child, Command, Stdio};

use jta_servers::{Database, MariaDb, PATIENCE, Postgres, Proxy, wait_until};
use tempfile::TempDir;

/// A running service, which reaches each of its databases through a proxy.
pub(crate) struct Service {
    process: Option<Child>,
    address: String,
    pub(crate) orders: Database,
    pub(crate) billing: Database,
    pub(crate) to_orders: Proxy,
    pub(crate) to_billing: Proxy,
    log: TempDir,
    /// Its own, because MariaDB lists the prepared branches of all its databases together.
    _mariadb: MariaDb,
}

impl Service {
    pub(crate) fn start() -> Self {
        let mariadb = MariaDb::start();
        let (orders, billing) = (Postgres::shared().database(), mariadb.database());
        let mut service = Self {
            process: None,
            address: String::new(),
            to_orders: Proxy::start(orders.port()),
            to_billing: Proxy::start(billing.port()),
            orders,
            billing,
            log: tempfile::tempdir().unwrap(),
            _mariadb: mariadb,
        };
        service.launch();
        service
    }

    pub(crate) fn launch(&mut self) {
        let process = Command::new(env!("CARGO_BIN_EXE_order-service"))
            .arg(self.log.path())
            .arg("127.0.0.1:0")
            .env("ORDERS_URL", self.orders.url_through(&self.to_orders))
            .env("BILLING_URL", self.billing.url_through(&self.to_billing))
            .stdout(Stdio::piped())
            .spawn();
        let output = self.process.insert(process.unwrap()).stdout.take().unwrap();
        let line = BufReader::new(output).lines().next().expect("the service starts").unwrap();
        self.address = line.strip_prefix("listening on ").unwrap().to_owned();
    }

    pub(crate) fn kill(&mut self) {
        if let Some(mut process) = self.process.take() {
            let _ = (process.kill(), process.wait());
        }
    }

    /// Sends an order, and does not wait for the answer.
    pub(crate) fn send(&self, id: i64, customer: &str, cents: i64) -> TcpStream {
        let body = format!(r#"{{"id":{id},"customer":"{customer}","item":"pot","cents":{cents}}}"#);
        let request = format!(
            "POST /orders HTTP/1.1\r\nHost: shop\r\nConnection: close\r\n\
             Content-Type: application/json\r\nContent-Length: {}\r\n\r\n{body}",
            body.len()
        );
        let mut stream = TcpStream::connect(&self.address).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream.write_all(request.as_bytes()).unwrap();
        stream
    }

    pub(crate) fn place(&self, id: i64, customer: &str, cents: i64) -> u16 {
        status(self.send(id, customer, cents)).expect("an answer")
    }

    /// What each customer owes, once nothing is prepared and both databases agree on it.
    pub(crate) fn books(&self) -> String {
        let mut due = String::new();
        wait_until("the books agree", || {
            due = self.billing.sql("SELECT customer, due FROM account ORDER BY 1");
            self.orders.prepared().is_empty()
                && self.billing.prepared().is_empty()
                && due
                    == self
                        .orders
                        .sql("SELECT customer, sum(cents) FROM orders GROUP BY 1 ORDER BY 1")
        });
        due
    }
}

impl Drop for Service {
    fn drop(&mut self) {
        self.kill();
    }
}

/// Reads until the service closes the connection, and gives the status if it has answered.
pub(crate) fn status(mut stream: TcpStream) -> Option<u16> {
    let mut answer = String::new();
    stream.read_to_string(&mut answer).unwrap();
    answer.split(' ').nth(1).map(|status| status.parse().unwrap())
}
