//! A peer service as a resource of the command, and how the suite writes to one.

use std::thread::sleep;
use std::time::{Duration, Instant};

use jta_http::http::{Method, Request, Response};
use jta_http::{PeerClient, PeerSource};
use jta_tck::{Capabilities, Capability, FixtureResult, Unsupported};
use jta_xa::{BoxError, XaDataSource, XaResult};
use percent_encoding::percent_decode_str;
use serde::{Deserialize, Serialize};

use crate::failure::{Failure, Result};
use crate::fixture::{Act, Store};

const TOKEN_VARIABLE: &str = "JTA_PEER_TOKEN";
/// A peer that was started together with the drill may not listen yet.
const START_UP_TIME: Duration = Duration::from_secs(3);

/// It holds a token, so it has no `Debug`.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct PeerAddress {
    url: String,
    token: String,
}

pub(crate) fn token() -> Result<String> {
    let token = std::env::var(TOKEN_VARIABLE).unwrap_or_default();
    match token.trim() {
        "" => Err(Failure::usage(format!("put the peer's token in {TOKEN_VARIABLE}"))),
        token => Ok(token.to_owned()),
    }
}

impl PeerAddress {
    /// A configuration file's `password_env` arrives as the URL's last parameter, and is the token.
    pub(crate) fn parse(url: &str) -> Result<Self> {
        let (url, token) = match url.rsplit_once("?password=").or(url.rsplit_once("&password=")) {
            Some((url, token)) => (url, percent_decode_str(token).decode_utf8_lossy().into_owned()),
            None => (url, token()?),
        };
        let address = Self { url: url.to_owned(), token: token.trim().to_owned() };
        address.source().map_err(Failure::usage)?;
        Ok(address)
    }

    pub(crate) fn source(&self) -> XaResult<PeerSource> {
        PeerSource::new(&self.url, &self.token)
    }
}

/// Gives a peer a moment to start. Whoever calls it next reports it if it has not.
pub(crate) fn await_start(source: &PeerSource) {
    let start = Instant::now();
    while source.connect().is_err() && start.elapsed() < START_UP_TIME {
        sleep(Duration::from_millis(50));
    }
}

pub(crate) fn request(
    base: &str,
    method: Method,
    path: &str,
    body: &str,
) -> Result<Request<String>, BoxError> {
    Ok(Request::builder().method(method).uri(format!("{base}{path}")).body(body.to_owned())?)
}

/// The body of a response that reports success.
pub(crate) fn text(response: Response<Vec<u8>>) -> Result<String, BoxError> {
    let body = String::from_utf8_lossy(response.body());
    if response.status().is_success() {
        return Ok(body.into_owned());
    }
    let excerpt: String = body.chars().take(500).collect();
    Err(format!("the peer answered {}: {excerpt}", response.status()).into())
}

/// The two routes that `docs/http-protocol.md` asks of a participant under test.
impl Store for PeerClient {
    fn capabilities() -> Capabilities {
        Capabilities::all().without(Capability::LocalWork, "a peer writes only in a transaction")
    }

    fn set(&mut self, key: &str, value: &str) -> FixtureResult {
        let request = request(self.url(), Method::PUT, &format!("/jta-tck/{key}"), value)?;
        text(self.send(request)?).map(drop)
    }

    fn value(&mut self, key: &str) -> FixtureResult<Option<String>> {
        let request = request(self.url(), Method::GET, &format!("/jta-tck/{key}"), "")?;
        Ok(Some(text(self.send(request)?)?).filter(|value| !value.is_empty()))
    }

    fn perform(&mut self, act: Act) -> FixtureResult {
        match act {
            Act::Blunder => self.set("too_long", &"v".repeat(33)),
            _ => Err(Unsupported::because("a peer has no local transactions")),
        }
    }
}
