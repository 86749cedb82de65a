//! Each parser that we wrote, with what must hold for any input. A broken rule panics.

use std::sync::LazyLock;

use http::{HeaderMap, HeaderName, HeaderValue};

use crate::authn::{EmbedCookie, Extractor, SignIns, cookies};
use crate::config::{Config, UpstreamUrl};
use crate::gate::{ParsedRequest, Request};
use crate::input::Document;
use crate::limit::{Limit, Quotas};
use crate::manage::import::{Defaults, KeyFile};
use crate::mcp::Message;
use crate::policy::{Exposure, PathPattern};
use crate::proxy::client_address;
use crate::redact::redact;
use crate::time::{Span, Timestamp};
use crate::token::{Addresses, Keyring, Kind};

pub type Parser = fn(&[u8]);

pub const ALL: [(&str, Parser); 13] = [
    ("readings", |input| _ = super::readers::check_path(input)),
    ("carriers", carriers),
    ("patterns", patterns),
    ("request_line", crate::transport::check_request_line),
    ("target", target),
    ("token", token),
    ("forwarded", forwarded),
    ("cookies", cookie),
    ("quantities", quantities),
    ("mcp", mcp),
    ("key_file", key_file),
    ("form", super::references::form),
    ("json", super::references::json),
];

static CONFIG: LazyLock<Option<Config>> = LazyLock::new(|| {
    let text = r#"
        upstreams.app.url = "http://127.0.0.1:1"
        jwt = { issuer = "i", audience = "a", secret = "s", cookie = "s" }
        imports.old = { pattern = "old-[0-9a-f]{12}", scheme = "Old" }
        tokens.headers = ["x-key"]
        embed = { path = "/", scopes = ["*"] }
        routes = [
            { path = "/**", public = true, encoded_slashes = true },
            { path = "/a/**", read = "a" },
            { path = "/b/{boardId}/**", read = "b" },
        ]"#;
    Config::parse(Document::new(String::new(), text.into()), "".as_ref()).ok()
});

fn config() -> &'static Config {
    CONFIG.as_ref().unwrap_or_else(|| unreachable!("the text above is a valid configuration"))
}

/// Returns a header for each line of the input that HTTP allows.
fn lines_as(name: &'static str, input: &[u8]) -> HeaderMap {
    let values = input.split(|byte| *byte == b'\n').take(200).flat_map(HeaderValue::from_bytes);
    values.map(|value| (HeaderName::from_static(name), value)).collect()
}

/// An app that normalises as a browser does must not land anywhere that the gateway did not judge.
fn target(input: &[u8]) {
    let headers = HeaderMap::new();
    let Ok(request) =
        ParsedRequest::parse(config(), &[], &Request::new("GET", "h", input, &headers))
    else {
        return;
    };
    let (Some(matched), Ok(url)) =
        (request.matched(), url::Url::parse(&format!("http://h{}", request.target.path)))
    else {
        return;
    };
    let decoded = percent_encoding::percent_decode_str(url.path()).decode_utf8_lossy();
    let segments: Vec<&str> = decoded.split('/').filter(|segment| !segment.is_empty()).collect();
    assert!(!segments.contains(&"..") && !decoded.contains(['\\', '\0']));
    match (segments.first().map(|first| first.to_lowercase()).as_deref(), segments.get(1)) {
        (Some("a"), _) => assert_eq!(matched.route.exposure, Exposure::Protected),
        (Some("b"), Some(board)) => assert_eq!(matched.board(), Some(*board)),
        _ => assert_eq!(matched.board(), None),
    }
}

/// Only a minted token has a digest, and one is found and hidden whatever surrounds it.
fn token(input: &[u8]) {
    let keyring = keyring();
    let (text, prefix) = (String::from_utf8_lossy(input), &config().prefix);
    let minted = keyring.mint(prefix, Kind::Board);
    let surrounded = format!("{text}{}{text}", minted.expose());
    assert!(
        keyring.token_digests(&text).is_none() && keyring.token_digests(minted.expose()).is_some()
    );
    assert!(prefix.is_in(surrounded.as_bytes()) && !redact(&surrounded).contains(minted.expose()));
}

fn keyring() -> Keyring {
    Keyring::new(&"k".repeat(32).into(), &[])
        .unwrap_or_else(|_| unreachable!("the key is long enough"))
}

fn extractor_of<'a>(keyring: &'a Keyring, headers: &'a HeaderMap) -> Extractor<'a, 'a> {
    Extractor { config: config(), keyring, headers, query: "", embed: EmbedCookie::None }
}

/// Whatever else a head holds, a token in a named header is never passed over for another credential.
fn carriers(input: &[u8]) {
    let keyring = &keyring();
    for name in ["authorization", "sec-websocket-protocol", "x-key"] {
        let mut headers = lines_as(name, input);
        let extractor = extractor_of(keyring, &headers);
        let _ = (extractor.credential(SignIns::None), extractor.finds_ours_in_headers());
        headers.append("x-key", HeaderValue::from_static("tg_ours"));
        let extractor = extractor_of(keyring, &headers);
        assert!(extractor.finds_ours_in_headers());
        assert!(
            extractor.credential(SignIns::None).map_or(true, |found| found.secret == "tg_ours")
        );
    }
}

/// A route's path or an upstream's URL that loads prints as one that means the same.
fn patterns(input: &[u8]) {
    let text = String::from_utf8_lossy(input);
    if let Ok(pattern) = text.parse::<PathPattern>() {
        assert!(
            pattern
                .to_string()
                .parse()
                .is_ok_and(|again: PathPattern| again.shape() == pattern.shape())
        );
    }
    if let Ok(url) = format!("http://h{text}").parse::<UpstreamUrl>() {
        assert!(
            url.to_string().parse().is_ok_and(|again: UpstreamUrl| again.address == url.address)
        );
    }
}

/// Nothing to the left of an untrusted hop counts.
fn forwarded(input: &[u8]) {
    let Ok(trusted) = "127.0.0.0/8".parse::<Addresses>() else { return };
    let (peer, client) = ([127, 0, 0, 1].into(), [192, 0, 2, 7].into());
    let mut headers = lines_as("x-forwarded-for", input);
    client_address(peer, &trusted, &headers);
    assert_eq!(client_address(client, &trusted, &headers), Some(client));
    headers.append("x-forwarded-for", HeaderValue::from_static("192.0.2.7"));
    assert_eq!(client_address(peer, &trusted, &headers), Some(client));
    round_trips::<Addresses>(&String::from_utf8_lossy(input));
}

/// No cookie hides another.
fn cookie(input: &[u8]) {
    let mut headers = lines_as("cookie", input);
    headers.append("cookie", HeaderValue::from_static("s=ours"));
    assert!(
        cookies(&headers).all(|(name, value)| !name.contains([';', '=']) && !value.contains(';'))
    );
    let extractor = Extractor {
        config: config(),
        keyring: &keyring(),
        headers: &headers,
        query: "",
        embed: EmbedCookie::Of("b1"),
    };
    assert!(extractor.credential(SignIns::None).map_or(true, |found| found.secret == "ours"));
}

/// What is stored reads back the same.
fn quantities(input: &[u8]) {
    let text = String::from_utf8_lossy(input);
    round_trips::<Limit>(&text);
    round_trips::<Quotas>(&text);
    round_trips::<Timestamp>(&text);
    if let Ok(Span(length)) = text.parse() {
        let again = Span(length).to_string().parse().map(|Span(again)| again.as_millis());
        assert_eq!(again, Ok(length.as_millis()));
    }
}

fn round_trips<T: std::str::FromStr + ToString + PartialEq>(text: &str) {
    if let Ok(value) = text.parse::<T>() {
        assert!(value.to_string().parse::<T>().is_ok_and(|again| again == value));
    }
}

/// An ordinary JSON parser sees the same method as we do.
fn mcp(input: &[u8]) {
    if let Ok(message) = Message::parse(&HeaderMap::new(), input.to_vec().into()) {
        let plain: serde_json::Value = serde_json::from_slice(input).unwrap_or_default();
        assert!(plain.is_object() && (plain["method"] == "tools/list") == message.lists_tools());
    }
}

/// No message repeats a key, wherever in the file it stands.
fn key_file(input: &[u8]) {
    let [format] = &config().imports[..] else { unreachable!("the configuration has one import") };
    // Drawn from the input, so that the input cannot hold it.
    let key = format!("old-{:08x}beef", crc32fast::hash(input));
    let outlines = [
        "~",
        "~@",
        "@,~\n",
        "key,@,~\n@",
        "key,user,scopes\n~@~",
        "hash,user\n~,@",
        "key;user;expires\n@;u;~",
        r#"[{"key":"@",~}]"#,
        r#"[~"@"~]"#,
    ];
    let outline = outlines[input.len() % outlines.len()].replace('@', &key);
    let bytes = Vec::from_iter(outline.split('~').map(str::as_bytes)).join(input);
    let said = match KeyFile::parse(&bytes, format, &Defaults::default()) {
        Ok(file) => file.notes.concat(),
        Err(problems) => problems.to_string(),
    };
    assert!(!said.contains(&key));
}
