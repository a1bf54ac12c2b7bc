use std::io::{Read, Write};
use std::net::{Ipv4Addr, Shutdown, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError, Weak};
use std::thread;

use crate::wait_until;

/// What a [`Proxy`] does to the request that springs a [`Trap`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// Cuts the connection, so that the server never sees the request.
    DropRequest,
    /// Lets the server answer, and cuts the connection instead of passing the answer on.
    DropReply,
    /// Keeps the request until the trap is released. The server gets it then even if the client
    /// has hung up meanwhile, and does not learn of the hang-up before.
    HoldRequest,
    /// Lets the server answer, and keeps the answer until the trap is released.
    HoldReply,
    /// Puts this text, which is as long as the pattern, in the pattern's place, and then does as
    /// [`HoldReply`](Self::HoldReply). With it a server runs only a part of a request.
    Overwrite(&'static str),
}

/// A TCP proxy from a port of 127.0.0.1 to another, which fails on demand.
#[derive(Debug)]
pub struct Proxy {
    port: u16,
    shared: Arc<Shared>,
}

/// One fault, waiting for its request. Dropping it releases what it holds, and disarms it.
#[derive(Debug)]
#[must_use = "dropping a trap disarms it"]
pub struct Trap {
    rule: Arc<Rule>,
    shared: Arc<Shared>,
}

#[derive(Debug)]
struct Rule {
    pattern: Vec<u8>,
    fault: Fault,
    sprung: AtomicBool,
    released: AtomicBool,
}

#[derive(Debug, Default)]
struct Shared {
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Debug, Default)]
struct State {
    target: u16,
    refusing: bool,
    stalled: bool,
    closed: bool,
    rules: Vec<Arc<Rule>>,
    links: Vec<Weak<Link>>,
    accepted: usize,
    requests: usize,
}

#[derive(Debug)]
struct Link {
    client: TcpStream,
    server: TcpStream,
    /// The rule that applies to the server's next bytes.
    on_reply: Mutex<Option<Arc<Rule>>>,
}

impl Proxy {
    /// Starts a proxy to the server on `port`.
    pub fn start(port: u16) -> Self {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).expect("listen on 127.0.0.1");
        let address = listener.local_addr().expect("learn the proxy's port");
        let proxy = Self { port: address.port(), shared: Arc::default() };
        proxy.redirect(port);
        let shared = Arc::clone(&proxy.shared);
        thread::spawn(move || shared.accept(&listener));
        proxy
    }

    /// The port that clients connect to.
    pub fn port(&self) -> u16 {
        self.port
    }

    /// Sends new connections to another server.
    pub fn redirect(&self, port: u16) {
        self.shared.change(|state| state.target = port);
    }

    /// Cuts every open connection, on both sides.
    pub fn cut(&self) {
        self.shared.state().links.iter().filter_map(Weak::upgrade).for_each(|link| link.cut());
    }

    /// Cuts every open connection and hangs up on new ones, until [`restore`](Self::restore).
    pub fn refuse(&self) {
        self.shared.change(|state| state.refusing = true);
        self.cut();
    }

    /// Passes nothing on in either direction, not even a hang-up, until [`restore`](Self::restore).
    pub fn stall(&self) {
        self.shared.change(|state| state.stalled = true);
    }

    /// Ends a refusal or a stall.
    pub fn restore(&self) {
        self.shared.change(|state| (state.refusing, state.stalled) = (false, false));
    }

    /// Applies `fault` to the next request, on any connection, that contains `pattern`.
    ///
    /// A driver that prepares a statement sends its text in one request and runs it with a later one.
    pub fn trap(&self, pattern: impl AsRef<[u8]>, fault: Fault) -> Trap {
        let pattern = pattern.as_ref().to_vec();
        assert!((1..=OVERLAP).contains(&pattern.len()), "a pattern has 1 to {OVERLAP} bytes");
        let rule = Arc::new(Rule { pattern, fault, sprung: false.into(), released: false.into() });
        self.shared.change(|state| state.rules.push(Arc::clone(&rule)));
        Trap { rule, shared: Arc::clone(&self.shared) }
    }

    /// How many connections were passed on so far.
    pub fn accepted(&self) -> usize {
        self.shared.state().accepted
    }

    /// How many connections are open.
    pub fn open(&self) -> usize {
        self.shared.state().links.iter().filter(|link| link.strong_count() > 0).count()
    }

    /// How many reads from clients gave bytes: the round trips, for small requests sent one by one.
    pub fn requests(&self) -> usize {
        self.shared.state().requests
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.shared.change(|state| state.closed = true);
        self.cut();
        // Wakes the listener.
        let _ = TcpStream::connect((Ipv4Addr::LOCALHOST, self.port));
    }
}

impl Trap {
    /// Whether the fault has happened. For a fault of the reply, the server has answered by then.
    pub fn is_sprung(&self) -> bool {
        self.rule.sprung.load(SeqCst)
    }

    /// Waits until the fault has happened.
    #[track_caller]
    pub fn wait(&self) {
        let what = format!("a request contains \"{}\"", self.rule.pattern.escape_ascii());
        wait_until(&what, || self.is_sprung());
    }

    /// Passes on what the trap holds.
    pub fn release(self) {}
}

impl Drop for Trap {
    fn drop(&mut self) {
        self.shared.change(|state| {
            state.rules.retain(|rule| !Arc::ptr_eq(rule, &self.rule));
            self.rule.released.store(true, SeqCst);
        });
    }
}

/// How much of earlier reads is kept to find a pattern that straddles two.
const OVERLAP: usize = 512;

impl Shared {
    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn change(&self, change: impl FnOnce(&mut State)) {
        change(&mut self.state());
        self.changed.notify_all();
    }

    fn pause_while(&self, condition: impl Fn(&State) -> bool) {
        drop(self.changed.wait_while(self.state(), |state| !state.closed && condition(state)));
    }

    fn accept(self: Arc<Self>, listener: &TcpListener) {
        for client in listener.incoming().flatten() {
            let mut state = self.state();
            if state.closed {
                return;
            }
            if state.refusing {
                continue;
            }
            let Ok(server) = TcpStream::connect((Ipv4Addr::LOCALHOST, state.target)) else {
                continue;
            };
            let _ = (client.set_nodelay(true), server.set_nodelay(true));
            let link = Arc::new(Link { client, server, on_reply: Mutex::new(None) });
            state.accepted += 1;
            state.links.retain(|link| link.strong_count() > 0);
            state.links.push(Arc::downgrade(&link));
            for direction in [Self::carry_requests, Self::carry_replies] {
                let (shared, link) = (Arc::clone(&self), Arc::clone(&link));
                thread::spawn(move || direction(&shared, &link));
            }
        }
    }

    /// Reads the next bytes, or `None` at the end, and keeps either back during a stall.
    fn read<'a>(&self, mut from: &TcpStream, buffer: &'a mut [u8]) -> Option<&'a [u8]> {
        let length = from.read(buffer).unwrap_or(0);
        self.pause_while(|state| state.stalled);
        (length > 0).then(|| &buffer[..length])
    }

    /// Returns whether the bytes may still be passed on.
    fn spring(&self, rule: &Rule, link: &Link) -> bool {
        let hold = !matches!(rule.fault, Fault::DropRequest | Fault::DropReply);
        rule.sprung.store(true, SeqCst);
        if hold {
            self.pause_while(|_| !rule.released.load(SeqCst));
        } else {
            link.cut();
        }
        hold
    }

    fn carry_requests(&self, link: &Link) {
        let (mut buffer, mut recent) = (vec![0; 1 << 16], Vec::new());
        while let Some(bytes) = self.read(&link.client, &mut buffer) {
            recent.drain(..recent.len().saturating_sub(OVERLAP));
            let seen = recent.len();
            recent.extend_from_slice(bytes);
            match self.take_rule(&recent, seen) {
                Some(rule) if !matches!(rule.fault, Fault::DropRequest | Fault::HoldRequest) => {
                    if let Fault::Overwrite(text) = rule.fault {
                        let at = recent.windows(text.len()).rposition(|part| part == rule.pattern);
                        let at = at.expect("the text is as long as the pattern");
                        recent[at..][..text.len()].copy_from_slice(text.as_bytes());
                    }
                    *link.on_reply() = Some(rule);
                }
                Some(rule) if !self.spring(&rule, link) => return,
                _ => {}
            }
            if (&link.server).write_all(&recent[seen..]).is_err() {
                break;
            }
        }
        let _ = link.server.shutdown(Shutdown::Write);
    }

    /// Counts a request, and takes the first rule whose pattern ends past the bytes already `seen`.
    fn take_rule(&self, recent: &[u8], seen: usize) -> Option<Arc<Rule>> {
        let mut state = self.state();
        state.requests += 1;
        let index = state.rules.iter().position(|rule| {
            let fresh = &recent[seen.saturating_sub(rule.pattern.len() - 1)..];
            fresh.windows(rule.pattern.len()).any(|window| window == rule.pattern)
        })?;
        Some(state.rules.remove(index))
    }

    fn carry_replies(&self, link: &Link) {
        let mut buffer = vec![0; 1 << 16];
        while let Some(bytes) = self.read(&link.server, &mut buffer) {
            let rule = link.on_reply().take();
            if rule.is_some_and(|rule| !self.spring(&rule, link)) {
                return;
            }
            // A client that has gone must not keep a held request from the server.
            let _ = (&link.client).write_all(bytes);
        }
        link.cut();
    }
}

impl Link {
    fn on_reply(&self) -> MutexGuard<'_, Option<Arc<Rule>>> {
        self.on_reply.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn cut(&self) {
        let _ = (self.client.shutdown(Shutdown::Both), self.server.shutdown(Shutdown::Both));
    }
}
