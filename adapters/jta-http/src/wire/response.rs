//! Reading one HTTP/1 response, within bounds.

use std::io::{self, BufRead, ErrorKind, Read};

use http::header::{CONNECTION, CONTENT_LENGTH, TRANSFER_ENCODING};
use http::{HeaderName, HeaderValue, Response, StatusCode};
use httparse::{EMPTY_HEADER, Status};

/// For all the headers of a response, those of interim responses included.
pub(crate) const MAX_HEAD_SIZE: usize = 64 << 10;
pub(crate) const MAX_BODY_SIZE: usize = 16 << 20;
const MAX_HEADERS: usize = 128;
/// For the line that gives the size of a chunk.
const MAX_CHUNK_LINE_SIZE: usize = 256;

fn malformed(what: impl std::fmt::Display) -> io::Error {
    io::Error::new(ErrorKind::InvalidData, format!("the response is not valid HTTP: {what}"))
}

fn too_large(part: &str, most: usize) -> io::Error {
    io::Error::new(
        ErrorKind::InvalidData,
        format!("the response has more than {most} bytes of {part}"),
    )
}

fn cut_short() -> io::Error {
    io::Error::new(ErrorKind::UnexpectedEof, "the connection closed before the response was whole")
}

/// Appends a line to `out`, out of `room` bytes. Returns whether the line was empty.
fn read_line(input: &mut impl BufRead, out: &mut Vec<u8>, room: &mut usize) -> io::Result<bool> {
    let (from, most) = (out.len(), *room as u64);
    *room -= input.take(most).read_until(b'\n', out)?;
    match &out[from..] {
        b"\n" | b"\r\n" => Ok(true),
        [.., b'\n'] => Ok(false),
        _ if *room == 0 => Err(too_large("headers", MAX_HEAD_SIZE)),
        _ => Err(cut_short()),
    }
}

/// Appends exactly `size` bytes to `body`.
fn read_part(input: &mut impl BufRead, body: &mut Vec<u8>, size: u64) -> io::Result<()> {
    if size > (MAX_BODY_SIZE - body.len()) as u64 {
        return Err(too_large("body", MAX_BODY_SIZE));
    }
    if input.take(size).read_to_end(body)? as u64 == size { Ok(()) } else { Err(cut_short()) }
}

/// Also tells whether the server speaks HTTP/1.1.
fn read_head(input: &mut impl BufRead, room: &mut usize) -> io::Result<(Response<Vec<u8>>, bool)> {
    let mut bytes = Vec::new();
    while !read_line(input, &mut bytes, room)? {}
    let mut headers = [EMPTY_HEADER; MAX_HEADERS];
    let mut head = httparse::Response::new(&mut headers);
    if head.parse(&bytes).map_err(malformed)?.is_partial() {
        return Err(malformed("it has no status"));
    }
    let mut response = Response::new(Vec::new());
    *response.status_mut() = StatusCode::from_u16(head.code.unwrap_or(0)).map_err(malformed)?;
    for header in head.headers.iter() {
        let name = HeaderName::from_bytes(header.name.as_bytes()).map_err(malformed)?;
        let value = HeaderValue::from_bytes(header.value).map_err(malformed)?;
        response.headers_mut().append(name, value);
    }
    Ok((response, head.version == Some(1)))
}

fn read_chunks(input: &mut impl BufRead, body: &mut Vec<u8>, room: &mut usize) -> io::Result<()> {
    loop {
        let mut line = Vec::new();
        read_line(input, &mut line, &mut { MAX_CHUNK_LINE_SIZE })?;
        let size = match httparse::parse_chunk_size(&line) {
            Ok(Status::Complete((_, size))) if line[0].is_ascii_hexdigit() => size,
            _ => return Err(malformed("a chunk has no size")),
        };
        if size == 0 {
            while !read_line(input, &mut line, room)? {}
            return Ok(());
        }
        read_part(input, body, size)?;
        if !read_line(input, &mut line, &mut { MAX_CHUNK_LINE_SIZE })? {
            return Err(malformed("a chunk is longer than its size"));
        }
    }
}

/// Also tells whether the connection can take another request. `bodiless` is for `HEAD`.
pub(crate) fn read(
    input: &mut impl BufRead,
    bodiless: bool,
) -> io::Result<(Response<Vec<u8>>, bool)> {
    let mut room = MAX_HEAD_SIZE;
    let (response, modern) = loop {
        let head = read_head(input, &mut room)?;
        if !head.0.status().is_informational() {
            break head;
        }
    };
    let (head, mut body) = response.into_parts();
    let list = |name| {
        let values = head.headers.get_all(name).iter();
        values.flat_map(|value| value.as_bytes().split(|b| *b == b',').map(<[u8]>::trim_ascii))
    };
    let mut reusable = modern && !list(CONNECTION).any(|word| word.eq_ignore_ascii_case(b"close"));
    let codings: Vec<_> = list(TRANSFER_ENCODING).collect();
    match (codings.as_slice(), list(CONTENT_LENGTH).next()) {
        _ if bodiless || matches!(head.status.as_u16(), 204 | 304) => {}
        ([coding], None) if coding.eq_ignore_ascii_case(b"chunked") => {
            read_chunks(input, &mut body, &mut room)?;
        }
        ([], Some(first)) if list(CONTENT_LENGTH).all(|other| other == first) => {
            let size = str::from_utf8(first).ok().and_then(|text| text.parse().ok());
            read_part(input, &mut body, size.ok_or_else(|| malformed("its length"))?)?;
        }
        ([], None) => {
            reusable = false;
            if input.take(MAX_BODY_SIZE as u64 + 1).read_to_end(&mut body)? > MAX_BODY_SIZE {
                return Err(too_large("body", MAX_BODY_SIZE));
            }
        }
        _ => return Err(malformed("it does not say where its body ends")),
    }
    Ok((Response::from_parts(head, body), reusable))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn body_of(text: &str) -> Option<(String, bool)> {
        let (response, reusable) = read(&mut text.as_bytes(), false).ok()?;
        Some((String::from_utf8(response.into_body()).unwrap(), reusable))
    }

    #[test]
    fn a_body_ends_where_its_head_says_and_a_cut_one_is_an_error() {
        for (text, expected) in [
            ("HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nabc", Some(("ab", true))),
            ("HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 204 No Content\r\n\r\n", Some(("", true))),
            ("HTTP/1.0 200 OK\r\nContent-Length: 1\r\n\r\na", Some(("a", false))),
            (
                "HTTP/1.1 200 OK\r\nConnection: x, Close\r\nContent-Length: 0\r\n\r\n",
                Some(("", false)),
            ),
            ("HTTP/1.1 200 OK\r\n\r\nabc", Some(("abc", false))),
            (
                "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n1;x\r\na\r\n2\r\nbc\r\n0\r\nT: 1\r\n\r\n",
                Some(("abc", true)),
            ),
            ("HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n1\r\na\r\n", None),
            ("HTTP/1.1 200 OK\r\nContent-Length: 4\r\n\r\nabc", None),
            ("HTTP/1.1 200 OK\r\nContent-Length: 1\r\nContent-Length: 2\r\n\r\nab", None),
            ("HTTP/1.1 200 OK\r\nJTA-Answer: XA_OK log", None),
        ] {
            assert_eq!(body_of(text), expected.map(|(body, more)| (body.into(), more)), "{text}");
        }
    }

    #[test]
    fn a_head_and_a_body_are_taken_up_to_their_limits() {
        for over in [0, 1] {
            let padding = "a".repeat(MAX_HEAD_SIZE + over - "HTTP/1.1 204\r\nA: \r\n\r\n".len());
            let head = format!("HTTP/1.1 204\r\nA: {padding}\r\n\r\n");
            assert_eq!(body_of(&head).is_some(), over == 0);
            let body = "a".repeat(MAX_BODY_SIZE + over);
            for length in [String::new(), format!("Content-Length: {}\r\n", body.len())] {
                let text = format!("HTTP/1.1 200 OK\r\n{length}\r\n{body}");
                assert_eq!(body_of(&text).is_some(), over == 0);
            }
        }
    }
}
