//! Requests, calls and answers as HTTP headers. An error names a header, and never repeats a value.

use std::str::FromStr;
use std::time::Duration;

use http::{HeaderMap, HeaderName, HeaderValue};
use jta_xa::{Characteristics, IsolationLevel, ResourceInfo, XaCode, Xid};

use crate::rules::message::{Answer, Message, Reply, Request};

pub(crate) const ANSWER: &str = "jta-answer";
pub(crate) const TOKEN: &str = "jta-token";
const VERSION: &str = "jta-version";
const BRANCH: &str = "jta-branch";
const START: &str = "jta-start";
const REQUEST: &str = "jta-request";
const TIMEOUT: &str = "jta-timeout";
const IMPORT: &str = "jta-import";
const REQUESTS: &str = "jta-requests";
const ACCESS: &str = "jta-access";
const ISOLATION: &str = "jta-isolation";
const OF_A_BRANCH: [&str; 8] =
    [BRANCH, START, REQUEST, TIMEOUT, IMPORT, REQUESTS, ACCESS, ISOLATION];

const READ_ONLY: &str = "read-only";

const THIS_VERSION: &str = "1";
const MAX_TOKEN_SIZE: usize = 1_024;
const MAX_IMPORT_SIZE: usize = 128;
/// No other header of the protocol is longer than the longest XID.
const MAX_XID_SIZE: usize = 11 + 2 * (1 + Xid::MAX_GTRID_SIZE + Xid::MAX_BQUAL_SIZE);
const MAX_REASON_SIZE: usize = 1_024;

/// What an answer belongs to, which says how to read its detail.
#[derive(Clone, Copy)]
pub(crate) enum Asked {
    Request,
    Recover,
    OtherCall,
}

pub(crate) fn is_word(text: &str, most: usize) -> bool {
    (1..=most).contains(&text.len()) && text.bytes().all(|byte| byte.is_ascii_graphic())
}

/// A token as a header's value, which `Debug` does not show.
pub(crate) fn token(text: &str) -> Result<HeaderValue, String> {
    let value = HeaderValue::from_str(text).ok().filter(|_| is_word(text, MAX_TOKEN_SIZE));
    let mut value = value.ok_or_else(|| {
        format!("a token takes 1 to {MAX_TOKEN_SIZE} visible ASCII characters, and no space")
    })?;
    value.set_sensitive(true);
    Ok(value)
}

/// Takes out every header that a caller sets.
pub(crate) fn strip(headers: &mut HeaderMap) {
    OF_A_BRANCH.into_iter().chain([TOKEN, VERSION]).for_each(|name| drop(headers.remove(name)));
}

pub(crate) fn credentials(token: HeaderValue) -> HeaderMap {
    let version = (HeaderName::from_static(VERSION), HeaderValue::from_static(THIS_VERSION));
    HeaderMap::from_iter([version, (HeaderName::from_static(TOKEN), token)])
}

fn set(headers: &mut HeaderMap, name: &'static str, value: Option<impl ToString>) {
    headers.extend(value.map(|value| (HeaderName::from_static(name), ascii(&value.to_string()))));
}

fn printable(text: &str) -> impl Iterator<Item = char> {
    text.chars().map(|c| match c {
        _ if c.is_ascii_graphic() => c,
        _ if c.is_whitespace() => ' ',
        _ => '?',
    })
}

fn ascii(text: &str) -> HeaderValue {
    let text: String = printable(text).collect();
    HeaderValue::from_str(text.trim_end()).unwrap_or(HeaderValue::from_static(""))
}

/// The value of a header that may appear once.
fn single<'a>(headers: &'a HeaderMap, name: &str) -> Result<Option<&'a HeaderValue>, String> {
    let mut values = headers.get_all(name).iter();
    match (values.next(), values.next()) {
        (value, None) => Ok(value),
        _ => Err(format!("the header {name} appears twice")),
    }
}

fn optional<T>(
    headers: &HeaderMap,
    name: &str,
    parse: impl FnOnce(&str) -> Option<T>,
) -> Result<Option<T>, String> {
    let Some(value) = single(headers, name)? else { return Ok(None) };
    let text = value.to_str().ok().filter(|text| is_word(text, MAX_XID_SIZE));
    text.and_then(parse).map(Some).ok_or_else(|| format!("the header {name} is malformed"))
}

fn required<T>(
    headers: &HeaderMap,
    name: &str,
    parse: impl FnOnce(&str) -> Option<T>,
) -> Result<T, String> {
    optional(headers, name, parse)?.ok_or_else(|| format!("the header {name} is missing"))
}

fn number<T: FromStr>(text: &str) -> Option<T> {
    text.parse().ok().filter(|_| text.bytes().all(|byte| byte.is_ascii_digit()))
}

fn xid(text: &str) -> Option<Xid> {
    text.parse().ok().filter(|xid: &Xid| !xid.is_null())
}

fn import(text: &str) -> Option<String> {
    is_word(text, MAX_IMPORT_SIZE).then(|| text.to_owned())
}

fn name_of(level: IsolationLevel) -> String {
    level.to_string().to_ascii_lowercase().replace(' ', "-")
}

fn characteristics(headers: &HeaderMap) -> Result<Characteristics, String> {
    use IsolationLevel::{ReadCommitted, ReadUncommitted, RepeatableRead, Serializable};
    let levels = [ReadUncommitted, ReadCommitted, RepeatableRead, Serializable];
    let level =
        optional(headers, ISOLATION, |text| levels.into_iter().find(|l| name_of(*l) == text))?;
    let read_only = optional(headers, ACCESS, |text| (text == READ_ONLY).then_some(()))?.is_some();
    let access = Characteristics::default().with_read_only(read_only);
    Ok(level.map_or(access, |level| access.with_isolation_level(level)))
}

fn check_version(headers: &HeaderMap) -> Result<(), String> {
    match required(headers, VERSION, |text| Some(text == THIS_VERSION))? {
        true => Ok(()),
        false => Err(format!("this service speaks only version {THIS_VERSION} of the protocol")),
    }
}

/// Whether any header speaks of a branch.
pub(crate) fn has_branch(headers: &HeaderMap) -> bool {
    OF_A_BRANCH.into_iter().any(|name| headers.contains_key(name))
}

pub(crate) fn write_request(request: &Request, headers: &mut HeaderMap) {
    let millis = |time: Duration| u64::try_from(time.as_millis()).unwrap_or(u64::MAX).max(1);
    set(headers, BRANCH, Some(&request.xid));
    set(headers, START, Some(request.start));
    set(headers, REQUEST, Some(request.number));
    set(headers, TIMEOUT, request.timeout.map(millis));
    set(headers, IMPORT, request.import.as_ref());
    set(headers, ACCESS, request.characteristics.is_read_only().then_some(READ_ONLY));
    set(headers, ISOLATION, request.characteristics.isolation_level().map(name_of));
}

pub(crate) fn read_request(headers: &HeaderMap) -> Result<Request, String> {
    check_version(headers)?;
    let millis = |text: &str| number(text).filter(|n| *n > 0).map(Duration::from_millis);
    Ok(Request {
        xid: required(headers, BRANCH, xid)?,
        start: required(headers, START, number)?,
        number: required(headers, REQUEST, number)?,
        import: optional(headers, IMPORT, import)?,
        timeout: optional(headers, TIMEOUT, millis)?,
        characteristics: characteristics(headers)?,
    })
}

/// Returns the name of the call.
pub(crate) fn write_call(message: &Message, headers: &mut HeaderMap) -> &'static str {
    let (name, xid, start) = match message {
        Message::Identify => ("identify", None, None),
        Message::Recover => ("recover", None, None),
        Message::Forget { xid } => ("forget", Some(xid), None),
        Message::Commit { xid, start } => ("commit", Some(xid), *start),
        Message::Rollback { xid, start } => ("rollback", Some(xid), *start),
        Message::Prepare { xid, start, import, requests } => {
            set(headers, IMPORT, Some(import));
            set(headers, REQUESTS, Some(requests));
            ("prepare", Some(xid), Some(*start))
        }
    };
    set(headers, BRANCH, xid);
    set(headers, START, start);
    name
}

pub(crate) fn read_call(name: &str, headers: &HeaderMap) -> Result<Message, String> {
    check_version(headers)?;
    let (branch, start) = (|| required(headers, BRANCH, xid), || optional(headers, START, number));
    Ok(match name {
        "identify" => Message::Identify,
        "recover" => Message::Recover,
        "forget" => Message::Forget { xid: branch()? },
        "commit" => Message::Commit { xid: branch()?, start: start()? },
        "rollback" => Message::Rollback { xid: branch()?, start: start()? },
        "prepare" => Message::Prepare {
            xid: branch()?,
            start: required(headers, START, number)?,
            import: required(headers, IMPORT, import)?,
            requests: required(headers, REQUESTS, number)?,
        },
        _ => return Err("there is no call of that name".to_owned()),
    })
}

/// The value of `JTA-Answer`, and the body that goes with it.
pub(crate) fn write_answer(answer: &Answer) -> (HeaderValue, String) {
    let mut body = String::new();
    let (code, detail) = match &answer.reply {
        Reply::Done => ("XA_OK", String::new()),
        Reply::ReadOnly => ("XA_RDONLY", String::new()),
        Reply::Elsewhere => ("ELSEWHERE", String::new()),
        Reply::Imported(import) => ("XA_OK", import.clone()),
        Reply::Branches(xids) => {
            body.extend(xids.iter().map(|xid| format!("{xid}\n")));
            ("XA_OK", xids.len().to_string())
        }
        Reply::Error(code, reason) => {
            let name = code.name().filter(|_| *code != XaCode::READ_ONLY);
            (name.unwrap_or("XAER_RMFAIL"), reason.chars().take(MAX_REASON_SIZE).collect())
        }
    };
    (ascii(&format!("{code} {} {detail}", answer.identity)), body)
}

pub(crate) fn read_answer(asked: Asked, value: &[u8], body: &[u8]) -> Result<Answer, String> {
    let malformed = || format!("the peer's header {ANSWER} is malformed");
    let text = String::from_utf8_lossy(value);
    let mut parts = text.trim_ascii().splitn(3, ' ');
    let [code, identity, detail] = [(); 3].map(|()| parts.next().unwrap_or_default());
    if !is_word(identity, ResourceInfo::MAX_IDENTITY_SIZE) {
        return Err(malformed());
    }
    let reply = match (code, asked) {
        ("XA_OK", Asked::Request) => Reply::Imported(import(detail).ok_or_else(malformed)?),
        ("XA_OK", Asked::Recover) => branches(number(detail).ok_or_else(malformed)?, body)?,
        // Such an answer came from a route of the application, or from a cache.
        ("XA_OK", Asked::OtherCall) if !detail.is_empty() => return Err(malformed()),
        ("XA_OK", Asked::OtherCall) => Reply::Done,
        ("XA_RDONLY", _) => Reply::ReadOnly,
        ("ELSEWHERE", _) => Reply::Elsewhere,
        _ => {
            let codes =
                (XaCode::OUTSIDE.number()..=XaCode::RB_END.number()).map(XaCode::from_number);
            let code = { codes }.find(|known| known.name() == Some(code)).ok_or_else(malformed)?;
            Reply::Error(code, printable(detail).take(MAX_REASON_SIZE).collect())
        }
    };
    Ok(Answer { identity: identity.to_owned(), reply })
}

/// The one `JTA-Answer` of a response, if it has any.
pub(crate) fn answer_of(headers: &HeaderMap) -> Result<Option<&[u8]>, String> {
    Ok(single(headers, ANSWER)?.map(HeaderValue::as_bytes))
}

fn branches(count: usize, body: &[u8]) -> Result<Reply, String> {
    let lines = body.split_inclusive(|byte| *byte == b'\n');
    let xids = lines.map(|line| xid(str::from_utf8(line.strip_suffix(b"\n")?).ok()?));
    let xids = xids.collect::<Option<Vec<_>>>().filter(|xids| xids.len() == count);
    let cut = || "the peer's list of branches is malformed, or cut short".to_owned();
    xids.map(Reply::Branches).ok_or_else(cut)
}
