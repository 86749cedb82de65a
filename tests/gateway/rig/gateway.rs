//! A running `tollgate serve`.

use std::net::SocketAddr;
use std::process::Command;

use serde_json::{Value, json};

use super::{ADMIN_KEY, Process, Reply, Request, Token, eventually};

pub struct Gateway {
    pub process: Process,
    pub address: SocketAddr,
    pub admin_address: SocketAddr,
}

impl Gateway {
    /// Returns once it listens, ready or not.
    pub fn start(command: Command) -> Self {
        let mut process = Process::start(command);
        let listening = |log: &str| {
            log.lines()
                .flat_map(serde_json::from_str::<Value>)
                .find(|line| line["message"] == "listening")
        };
        process.until("the gateway listens", |log| listening(log).is_some());
        let line = listening(&process.log()).unwrap();
        let port = |key: &str| line[key].as_str().unwrap().parse::<SocketAddr>().unwrap().port();
        let loopback = |key| SocketAddr::from(([127, 0, 0, 1], port(key)));
        Self { address: loopback("address"), admin_address: loopback("admin_address"), process }
    }

    pub fn ready(mut self) -> Self {
        let probe = Request::new(self.admin_address, "GET /readyz");
        self.process.until("the gateway is ready", |_| {
            probe.try_send().is_ok_and(|reply| reply.status == 200)
        });
        self
    }

    pub fn url(&self) -> String {
        format!("http://{}", self.address)
    }

    pub fn request(&self, line: &str) -> Request {
        Request::new(self.address, line)
    }

    #[track_caller]
    pub fn call(&self, line: &str, bearer: &str) -> Reply {
        self.request(line).bearer(bearer).send()
    }

    #[track_caller]
    pub fn post(&self, path: &str, bearer: &str, body: Value) -> Reply {
        self.request(&format!("POST {path}")).bearer(bearer).json(&body).send()
    }

    /// Mints through a collection, such as `/_tollgate/v1/tokens`.
    #[track_caller]
    pub fn mint(&self, path: &str, bearer: &str, body: Value) -> Token {
        Token::of(&self.post(path, bearer, body).is(201).json())
    }

    #[track_caller]
    pub fn embed(&self, bearer: &str, board: &str) -> Token {
        let body = json!({ "boardId": board, "userId": "guest", "email": "guest@example.com" });
        Token::of(&self.post("/api/embed/sessions", bearer, body).is(201).json()["session"])
    }

    pub fn operator(&self, line: &str) -> Request {
        Request::new(self.admin_address, line).bearer(ADMIN_KEY)
    }

    #[track_caller]
    pub fn put(&self, path: &str, body: Value) -> Value {
        self.operator(&format!("PUT {path}")).json(&body).send().is(200).json()
    }

    #[track_caller]
    pub fn delete(&self, path: &str) {
        self.operator(&format!("DELETE {path}")).send().is(204);
    }

    pub fn probe(&self, path: &str) -> Reply {
        Request::new(self.admin_address, &format!("GET {path}")).send()
    }

    /// The sum of the series that start so.
    pub fn metric(&self, series: &str) -> f64 {
        let text = self.probe("/metrics").text();
        text.lines()
            .filter(|line| line.starts_with(series))
            .map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap())
            .sum()
    }

    /// A request is counted after its answer has left, so the count may lag.
    pub fn comes_to_count(&self, series: &str, count: f64) {
        eventually(&format!("{series} is {count}"), || self.metric(series) == count);
    }

    /// How often a request has had to ask the store.
    pub fn lookups(&self) -> f64 {
        ["credentials", "boards"]
            .iter()
            .map(|cache| {
                self.metric(&format!(
                    "tollgate_cache_lookups_total{{cache=\"{cache}\",result=\"miss\""
                ))
            })
            .sum()
    }

    pub fn logs(&mut self, part: &str) {
        self.process.until(&format!("the log says {part:?}"), |log| log.contains(part));
    }

    /// Sends SIGHUP, and waits for the reload.
    pub fn reload(&self) {
        let before = self.metric("tollgate_config_reloads_total");
        self.process.signal(nix::sys::signal::Signal::SIGHUP);
        super::eventually("it reloads", || self.metric("tollgate_config_reloads_total") > before);
    }
}
