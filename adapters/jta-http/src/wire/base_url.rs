//! A peer's base URL, and which URLs lie under it. An error never repeats a URL.

use http::Uri;
use percent_encoding::percent_decode_str;
use url::Url;

#[derive(Debug, Clone)]
pub(crate) struct BaseUrl {
    /// With no slash at the end, and no query.
    pub(crate) text: String,
    pub(crate) tls: bool,
    /// An IPv6 address has its brackets.
    pub(crate) host: String,
    pub(crate) port: u16,
    /// With no slash at the end.
    pub(crate) path: String,
    /// The PEM file of the authorities to trust.
    pub(crate) roots: Option<String>,
}

impl BaseUrl {
    pub(crate) fn parse(text: &str) -> Result<Self, String> {
        let url = Url::parse(text.trim()).map_err(|error| format!("the URL is wrong: {error}"))?;
        let (tls, host, port) = match (url.scheme(), url.host_str(), url.port_or_known_default()) {
            (scheme @ ("http" | "https"), Some(host), Some(port)) => {
                (scheme == "https", host, port)
            }
            _ => return Err("a peer's URL begins with http:// or https://".to_owned()),
        };
        if !url.username().is_empty() || url.password().is_some() || url.fragment().is_some() {
            return Err("a peer's URL takes no user, password or fragment: give a token".to_owned());
        }
        let mut roots = None;
        for (name, value) in url.query_pairs() {
            if name != "sslrootcert" || !tls {
                return Err("a peer's URL takes only sslrootcert, and only with https://".into());
            }
            roots = Some(value.into_owned());
        }
        let path = url.path().trim_end_matches('/').to_owned();
        let text = format!("{}{path}", url.origin().ascii_serialization());
        text.parse::<Uri>().map_err(|error| format!("the URL is wrong: {error}"))?;
        Ok(Self { text, tls, host: host.to_owned(), port, path, roots })
    }

    /// Whether `url` has this origin, and a path that begins with these segments.
    ///
    /// It is an error if a server could take the rest of the path as leading out of the base, or to
    /// the protocol's own calls.
    pub(crate) fn contains(&self, url: &Uri) -> Result<bool, String> {
        let (scheme, default_port) = if self.tls { ("https", 443) } else { ("http", 80) };
        // As text, since `Uri` takes a port that it cannot read as no port.
        let authority = url.authority().map_or("", |authority| authority.as_str());
        let same_origin = url.scheme_str().is_some_and(|own| own.eq_ignore_ascii_case(scheme))
            && (authority.eq_ignore_ascii_case(&format!("{}:{}", self.host, self.port))
                || (self.port == default_port && authority.eq_ignore_ascii_case(&self.host)));
        let rest = url.path().strip_prefix(&self.path);
        let Some(rest) = rest.filter(|r| same_origin && (r.is_empty() || r.starts_with('/')))
        else {
            return Ok(false);
        };
        let rest = percent_decode_str(rest).decode_utf8_lossy();
        let segments = rest.split(['/', '\\']).map(|s| s.split(';').next().unwrap_or_default());
        let mut segments = segments.filter(|segment| !matches!(*segment, "" | ".")).peekable();
        if segments.peek() == Some(&"jta") || segments.any(|segment| segment == "..") {
            return Err(
                "a request's path may neither hold \"..\" nor lie under the peer's /jta".into()
            );
        }
        Ok(true)
    }
}

#[cfg(test)]
mod tests {
    use super::BaseUrl;

    #[test]
    fn a_url_lies_under_a_base_only_by_its_whole_origin_and_whole_segments() {
        let base = BaseUrl::parse(" HTTP://Billing.test/api/ ").unwrap();
        for (url, expected) in [
            ("http://billing.test/api", Some(true)),
            ("http://BILLING.test:80/api/orders/..7?next=../x", Some(true)),
            ("http://billing.test/api/orders/jta", Some(true)),
            ("https://billing.test/api/orders", Some(false)),
            ("http://billing.test:81/api/orders", Some(false)),
            ("http://billing.test:99999/api/orders", Some(false)),
            ("http://billing.test.other.test/api/orders", Some(false)),
            ("http://billing.test@other.test/api/orders", Some(false)),
            ("http://billing.test/api2/orders", Some(false)),
            ("http://billing.test/", Some(false)),
            ("/api/orders", Some(false)),
            ("http://billing.test/api/../admin", None),
            ("http://billing.test/api/%2e%2E%2fadmin", None),
            ("http://billing.test/api/..;x/admin", None),
            ("http://billing.test/api//./jta/commit", None),
        ] {
            assert_eq!(base.contains(&url.parse().unwrap()).ok(), expected, "{url}");
        }
    }

    #[test]
    fn a_wrong_base_is_refused_without_being_repeated() {
        for url in [
            "ftp://s3cret.test",
            "http://app:s3cret@billing.test",
            "http://billing.test?token=s3cret",
            "http://billing.test?sslrootcert=s3cret",
            "s3cret",
        ] {
            assert!(!BaseUrl::parse(url).unwrap_err().contains("s3cret"), "{url}");
        }
    }
}
