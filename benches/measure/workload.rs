//! The kinds of traffic, and the programs that send them.

use std::process::Command;

use crate::http2;
use crate::rig::{Ran, project};

pub const PATH: &str = "/boards/b1/meetings/42";

/// Where requests go, and with which credentials.
pub struct Aim<'a> {
    pub address: std::net::SocketAddr,
    pub header: &'static str,
    pub bearers: &'a [String],
    /// The same, one on each line.
    pub file: &'a std::path::Path,
}

/// It takes a POST, and the app answers with 100 KB.
pub const SEARCH: &str = "/boards/b1/meetings/search";

#[derive(Clone, Copy, PartialEq)]
pub enum Workload {
    TwoHeaders,
    Browser,
    NewConnections,
    LargeBodies,
    Http2,
    /// The JSON is 4 KB, in about a hundred members, and ends with a `board`.
    Given {
        path: &'static str,
        header: &'static str,
        posts_json: bool,
    },
}

/// What a load generator says of its run.
pub struct Sent {
    pub requests: f64,
    pub refused: f64,
    pub broken: f64,
}

/// With `Host` and `Authorization`, these are thirteen.
const BROWSER: [&str; 11] = [
    "User-Agent: Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/140.0.0.0 Safari/537.36",
    "Accept: application/json, text/plain, */*",
    "Accept-Language: en-US,en;q=0.9",
    "Accept-Encoding: gzip, deflate, br, zstd",
    "Referer: https://app.example/boards/b1/meetings?view=week",
    "sec-ch-ua: \"Chromium\";v=\"140\", \"Not=A?Brand\";v=\"24\", \"Google Chrome\";v=\"140\"",
    "sec-ch-ua-platform: \"Linux\"",
    "Sec-Fetch-Site: same-origin",
    "Sec-Fetch-Mode: cors",
    "Sec-Fetch-Dest: empty",
    "Cookie: _ga=GA1.1.1834027465.1766221200; _ga_4KQ2M7XW9P=GS2.1.s1766221200$o12$g1$t1766224800$j60$l0$h0; theme=dark; locale=en-US; consent=necessary%2Cstatistics; csrftoken=Zk3vQ8mT1xLp7RbN5cWd9HsJ2yFg6AeU",
];

impl Workload {
    pub const ALL: [Self; 5] =
        [Self::TwoHeaders, Self::Browser, Self::NewConnections, Self::LargeBodies, Self::Http2];

    pub fn name(self) -> &'static str {
        match self {
            Self::TwoHeaders => "Two headers, kept alive",
            Self::Browser => "A browser's thirteen headers",
            Self::NewConnections => "A connection for each request",
            Self::LargeBodies => "4 KB up, 100 KB down",
            Self::Http2 => "HTTP/2 over TLS",
            Self::Given { path, .. } => path,
        }
    }

    /// Keeps 64 requests under way for so many seconds.
    pub fn send(self, target: &Aim<'_>, seconds: u64) -> Sent {
        match self {
            Self::TwoHeaders => wrk(target, seconds, PATH, "", &[]),
            Self::Browser => wrk(target, seconds, PATH, "", &BROWSER),
            Self::NewConnections => wrk(target, seconds, PATH, "", &["Connection: close"]),
            Self::LargeBodies => {
                let body = serde_json::json!({ "query": "q".repeat(4000) }).to_string();
                wrk(target, seconds, SEARCH, &body, &["Content-Type: application/json"])
            }
            Self::Http2 => {
                let (requests, refused) =
                    http2::load(target.address, PATH, target.bearers, seconds);
                Sent { requests, refused, broken: 0.0 }
            }
            Self::Given { path, header, posts_json } => {
                let members =
                    (0..100).map(|at| format!("\"member_{at:02}\":\"{}\",", "v".repeat(25)));
                let body = format!("{{{}\"board\":\"b1\"}}", String::from_iter(members));
                wrk(target, seconds, path, if posts_json { &body } else { "" }, &[header])
            }
        }
    }
}

fn wrk(target: &Aim<'_>, seconds: u64, path: &str, body: &str, headers: &[&str]) -> Sent {
    let mut wrk = Command::new("wrk");
    wrk.args(["-t1", "-c64", "--timeout", "10s", &format!("-d{seconds}s")]);
    wrk.args(headers.iter().flat_map(|header| ["-H", header]));
    wrk.arg("-s").arg(project("benches/measure/wrk.lua"));
    wrk.args([&format!("http://{}{path}", target.address), "--"]).arg(target.file);
    wrk.args([&rand::random::<f64>().to_string(), target.header, body]);
    let output = Ran::of(&mut wrk, b"").ok();
    let [requests, refused, broken] = numbers(output.lines().last().unwrap())[..] else {
        panic!("{output}")
    };
    Sent { requests, refused, broken }
}

fn numbers(line: &str) -> Vec<f64> {
    line.split_whitespace().filter_map(|word| word.parse().ok()).collect()
}
