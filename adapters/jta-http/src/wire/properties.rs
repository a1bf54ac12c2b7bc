//! What holds for the parsers on any bytes. A seeded test and the fuzzer both check it.

use http::{HeaderMap, HeaderName, HeaderValue, Uri};

use super::base_url::BaseUrl;
use super::headers::{self, Asked};
use super::response::{self, MAX_BODY_SIZE};
use crate::rules::message::Reply;

/// Inputs that reach deep into the parsers, to start from.
pub(crate) const SAMPLES: [&str; 5] = [
    "prepare\njta-version:1\njta-branch:7:abcd:01\njta-start:3\njta-import:x9\njta-requests:2",
    "commit\njta-version:1\njta-branch:-2:ab:\njta-start:3\njta-request:1\njta-timeout:50\n\
     jta-access:read-only\njta-isolation:repeatable-read",
    "HTTP/1.1 200 OK\r\njta-answer: XA_OK log 1\r\ntransfer-encoding: chunked\r\n\r\n6\r\n1:ab:\n\r\n0\r\n\r\n",
    "HTTP/1.1 200 OK\r\njta-answer: XA_RBDEADLOCK log it lost\r\ncontent-length: 2\r\n\r\nab",
    "https://a.test:8/b/?sslrootcert=c\nhttps://a.test:8/b/c/%2e/d?e",
];

pub(crate) fn check(bytes: &[u8]) {
    what_a_callee_reads_is_written_back_the_same(bytes);
    what_a_caller_reads_is_bounded_and_written_back_the_same(bytes);
    a_url_under_a_base_has_its_origin(bytes);
}

fn what_a_callee_reads_is_written_back_the_same(bytes: &[u8]) {
    let mut lines = bytes.split(|byte| *byte == b'\n');
    let name = String::from_utf8_lossy(lines.next().unwrap_or_default());
    let header = |line: &[u8]| {
        let (name, value) = line.split_at(line.iter().position(|byte| *byte == b':')?);
        Some((HeaderName::from_bytes(name).ok()?, HeaderValue::from_bytes(&value[1..]).ok()?))
    };
    let given: HeaderMap = lines.filter_map(header).take(100).collect();
    let blank = || headers::credentials(HeaderValue::from_static("token"));
    if let Ok(request) = headers::read_request(&given) {
        let mut written = blank();
        headers::write_request(&request, &mut written);
        assert_eq!(headers::read_request(&written), Ok(request));
    }
    if let Ok(call) = headers::read_call(&name, &given) {
        let mut written = blank();
        assert_eq!(headers::write_call(&call, &mut written), name);
        assert_eq!(headers::read_call(&name, &written), Ok(call));
    }
}

fn what_a_caller_reads_is_bounded_and_written_back_the_same(mut bytes: &[u8]) {
    let Ok((response, _)) = response::read(&mut bytes, false) else { return };
    assert!(response.body().len() <= MAX_BODY_SIZE);
    let Ok(Some(value)) = headers::answer_of(response.headers()) else { return };
    for asked in [Asked::Request, Asked::Recover, Asked::OtherCall] {
        let Ok(mut answer) = headers::read_answer(asked, value, response.body()) else { continue };
        if let Reply::Error(_, reason) = &mut answer.reply {
            assert!(reason.bytes().all(|byte| byte == b' ' || byte.is_ascii_graphic()));
            reason.truncate(reason.trim_end().len());
        }
        let (value, body) = headers::write_answer(&answer);
        assert_eq!(headers::read_answer(asked, value.as_bytes(), body.as_bytes()), Ok(answer));
    }
}

fn a_url_under_a_base_has_its_origin(bytes: &[u8]) {
    let text = String::from_utf8_lossy(bytes);
    let Some((base, target)) = text.split_once('\n') else { return };
    let (Ok(base), Ok(uri)) = (BaseUrl::parse(base), target.parse::<Uri>()) else { return };
    if base.contains(&uri) == Ok(true)
        && let (Ok(own), Ok(other)) = (url::Url::parse(&base.text), url::Url::parse(target))
    {
        assert_eq!(own.origin(), other.origin());
        assert!(other.path().starts_with(&base.path));
    }
}

#[test]
fn the_parsers_keep_their_properties_on_mutated_samples() {
    let mut random = fastrand::Rng::with_seed(19);
    for round in 0..10_000 {
        let mut bytes = SAMPLES[round % SAMPLES.len()].as_bytes().to_vec();
        for _ in 0..random.usize(..4) {
            let (at, other) = (random.usize(..bytes.len()), bytes[random.usize(..bytes.len())]);
            match random.u8(..4) {
                0 => bytes[at] = random.u8(..),
                1 => bytes[at] = other,
                2 => bytes.insert(at, other),
                _ => _ = bytes.remove(at),
            }
        }
        check(&bytes);
    }
}
