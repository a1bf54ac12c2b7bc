//! A blocking HTTP/1.1 client for one peer. It needs no runtime, follows no redirect, uses no proxy
//! and logs nothing, so the token goes to the peer's own address and nowhere else.

mod socket;
#[cfg(feature = "tls")]
mod tls;

use std::io::{self, BufReader, ErrorKind, Write};
use std::time::{Duration, Instant};

use http::header::{CONTENT_LENGTH, HOST, TRANSFER_ENCODING};
use http::{HeaderMap, HeaderValue, Method, Response, StatusCode};
use jta_xa::{BoxError, XaCode};
use parking_lot::Mutex;

use crate::rules::caller::Transport;
use crate::rules::message::{Answer, Message, Reply};
use crate::wire::base_url::BaseUrl;
use crate::wire::headers::{self, Asked};
use crate::wire::response;
use socket::{Socket, Stream};

const DEFAULT_CALL_TIMEOUT: Duration = Duration::from_secs(30);
/// Keeps a deadline within what a clock can hold.
const MAX_TIMEOUT: Duration = Duration::from_secs(365 * 24 * 3_600);
const MAX_IDLE: usize = 64;
/// Common servers close an idle connection after five seconds.
const MAX_IDLE_TIME: Duration = Duration::from_secs(4);

pub(crate) struct Client {
    pub(crate) base: BaseUrl,
    pub(crate) token: Mutex<HeaderValue>,
    pub(crate) call_timeout: Mutex<Duration>,
    #[cfg(feature = "tls")]
    tls: Option<tls::Tls>,
    idle: Mutex<Vec<Idle>>,
}

struct Idle {
    stream: Box<dyn Stream>,
    since: Instant,
    /// A forked child must not use its parent's connections.
    process: u32,
}

pub(crate) struct Outgoing<'a> {
    pub(crate) method: &'a Method,
    /// The path and the query.
    pub(crate) target: &'a str,
    pub(crate) headers: &'a HeaderMap,
    pub(crate) body: &'a [u8],
    pub(crate) timeout: Duration,
    /// It may be sent again if a connection that was kept open turns out to be closed.
    pub(crate) repeatable: bool,
}

fn bare(host: &str) -> &str {
    host.trim_start_matches('[').trim_end_matches(']')
}

/// The protocol's answer in a response, or why the response counts as lost.
pub(crate) fn answer_in(
    asked: Asked,
    status: StatusCode,
    headers: &HeaderMap,
    body: &[u8],
) -> Result<Answer, String> {
    match headers::answer_of(headers)? {
        Some(value) => headers::read_answer(asked, value, body),
        None if status == StatusCode::UNAUTHORIZED => {
            Err("the peer does not accept this caller's token (HTTP 401)".to_owned())
        }
        None => {
            let other = match (asked, status) {
                (Asked::Request, StatusCode::NOT_FOUND | StatusCode::METHOD_NOT_ALLOWED) => {
                    "the peer has no such route"
                }
                (Asked::Request, _) => {
                    "from a route of the peer that takes no part in transactions"
                }
                _ if status.is_server_error() => "the peer has failed",
                _ => "the peer's base URL is wrong, or it has no router at /jta under that URL",
            };
            Err(format!(
                "the response (HTTP {}) has no header JTA-Answer: it came from a proxy, or {other}",
                status.as_u16()
            ))
        }
    }
}

impl Client {
    pub(crate) fn new(url: &str, token: &str) -> Result<Self, String> {
        let base = BaseUrl::parse(url)?;
        if cfg!(not(feature = "tls")) && (base.tls || base.roots.is_some()) {
            return Err("https:// needs the feature \"tls\" of jta-http".to_owned());
        }
        Ok(Self {
            token: Mutex::new(headers::token(token)?),
            call_timeout: Mutex::new(DEFAULT_CALL_TIMEOUT),
            #[cfg(feature = "tls")]
            tls: base
                .tls
                .then(|| tls::Tls::new(bare(&base.host), base.roots.as_deref()))
                .transpose()?,
            idle: Mutex::default(),
            base,
        })
    }

    pub(crate) fn credentials(&self) -> HeaderMap {
        headers::credentials(self.token.lock().clone())
    }

    /// Also tells whether it sent the request twice.
    pub(crate) fn send(&self, request: &Outgoing<'_>) -> Result<(Response<Vec<u8>>, bool), String> {
        let deadline = Instant::now() + request.timeout.min(MAX_TIMEOUT);
        let (bytes, bodiless) = (self.encode(request), request.method == Method::HEAD);
        let exchange = |stream| self.exchange(stream, &bytes, bodiless, deadline);
        let closed = |error: &io::Error| {
            !matches!(error.kind(), ErrorKind::TimedOut | ErrorKind::InvalidData)
        };
        let first = self.take_idle().map(exchange);
        let twice = request.repeatable && matches!(&first, Some(Err(error)) if closed(error));
        let result =
            first.filter(|_| !twice).unwrap_or_else(|| self.open(deadline).and_then(exchange));
        let result = result.map(|response| (response, twice));
        #[cfg(feature = "tls")]
        let result = result.map_err(tls::explain);
        result.map_err(|error| format!("no response from {}: {error}", self.base.text))
    }

    fn encode(&self, request: &Outgoing<'_>) -> Vec<u8> {
        let Outgoing { method, target, body, .. } = request;
        let authority = self.base.text.split('/').nth(2).unwrap_or_default();
        let mut bytes = format!("{method} {target} HTTP/1.1\r\nhost: {authority}\r\n").into_bytes();
        if !body.is_empty() || !method.is_safe() {
            bytes.extend(format!("content-length: {}\r\n", body.len()).bytes());
        }
        for (name, value) in request.headers {
            if ![HOST, CONTENT_LENGTH, TRANSFER_ENCODING].contains(name) {
                let line = [name.as_str().as_bytes(), b": ", value.as_bytes(), b"\r\n"];
                line.into_iter().for_each(|part| bytes.extend_from_slice(part));
            }
        }
        [&bytes[..], b"\r\n", body].concat()
    }

    fn open(&self, deadline: Instant) -> io::Result<Box<dyn Stream>> {
        let socket = Socket::connect(bare(&self.base.host), self.base.port, deadline)?;
        #[cfg(feature = "tls")]
        if let Some(tls) = &self.tls {
            return tls.wrap(socket);
        }
        Ok(Box::new(socket))
    }

    fn take_idle(&self) -> Option<Box<dyn Stream>> {
        loop {
            let Idle { mut stream, since, process } = self.idle.lock().pop()?;
            let fresh = since.elapsed() < MAX_IDLE_TIME && process == std::process::id();
            if fresh && stream.socket().is_quiet() {
                return Some(stream);
            }
        }
    }

    /// A connection is used again only after a whole response, so a late one is never taken for the
    /// answer to another request.
    fn exchange(
        &self,
        mut stream: Box<dyn Stream>,
        bytes: &[u8],
        bodiless: bool,
        deadline: Instant,
    ) -> io::Result<Response<Vec<u8>>> {
        stream.socket().deadline = deadline;
        stream.write_all(bytes)?;
        stream.flush()?;
        let mut input = BufReader::new(&mut stream);
        let (response, reusable) = response::read(&mut input, bodiless)?;
        if reusable && input.buffer().is_empty() {
            let mut idle = self.idle.lock();
            if idle.len() < MAX_IDLE {
                idle.push(Idle { stream, since: Instant::now(), process: std::process::id() });
            }
        }
        Ok(response)
    }
}

impl Transport for Client {
    fn call(&self, message: &Message) -> Result<Answer, BoxError> {
        let (mut headers, timeout) = (self.credentials(), *self.call_timeout.lock());
        let name = headers::write_call(message, &mut headers);
        let (response, twice) = self.send(&Outgoing {
            method: &Method::POST,
            target: &format!("{}/jta/{name}", self.base.path),
            headers: &headers,
            body: &[],
            timeout,
            repeatable: true,
        })?;
        let asked = if *message == Message::Recover { Asked::Recover } else { Asked::OtherCall };
        let answer = answer_in(asked, response.status(), response.headers(), response.body())?;
        if twice && name == "commit" && matches!(answer.reply, Reply::Error(XaCode::NOTA, _)) {
            return Err("the answer to a commit was lost, and its branch is gone since".into());
        }
        Ok(answer)
    }
}
