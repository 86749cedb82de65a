//! Putting load on a proxy, and reading what it cost.

use std::net::SocketAddr;
use std::process::Command;
use std::time::{Duration, Instant};

use crate::rig::{Connection, Ran, Request, in_parallel, project};

pub const PATH: &str = "/boards/b1/meetings/42";

/// A proxy, and the requests to send it.
pub struct Target {
    pub name: &'static str,
    pub address: SocketAddr,
    pub process: u32,
    pub status: u16,
    header: &'static str,
    bearers: Vec<String>,
    file: tempfile::NamedTempFile,
}

#[derive(Clone, Copy)]
pub struct Run {
    pub cpu_micros: f64,
    pub per_second: f64,
    pub p99_millis: f64,
}

impl Run {
    /// Several runs of the same length, as one.
    pub fn sum(runs: impl Iterator<Item = Self>) -> Self {
        let runs = Vec::from_iter(runs);
        let rates: f64 = runs.iter().map(|run| run.per_second).sum();
        Self {
            cpu_micros: runs.iter().map(|run| run.cpu_micros * run.per_second).sum::<f64>() / rates,
            per_second: rates / runs.len() as f64,
            p99_millis: quantile(runs.iter().map(|run| run.p99_millis), 0.5),
        }
    }
}

impl Target {
    /// A credential with no scheme before it is sent as a bearer.
    pub fn new(name: &'static str, address: SocketAddr, process: u32, bearers: &[String]) -> Self {
        let bearers = Vec::from_iter(
            bearers
                .iter()
                .map(|it| if it.contains(' ') { it.clone() } else { format!("Bearer {it}") }),
        );
        let file = tempfile::NamedTempFile::new().unwrap();
        pin(process, "0");
        Self { name, address, process, status: 200, header: "", bearers: Vec::new(), file }
            .sending("Authorization", bearers)
    }

    /// The same, with each request's credential in this header.
    pub fn sending(self, header: &'static str, bearers: Vec<String>) -> Self {
        std::fs::write(&self.file, bearers.join("\n")).unwrap();
        Self { header, bearers, ..self }
    }

    /// Sends each bearer once, and checks each answer. Gives the requests a second.
    pub fn warm(&self) -> f64 {
        let began = Instant::now();
        in_parallel(16, |lane| {
            let mut connection = Connection::to(self.address).unwrap();
            self.bearers
                .iter()
                .skip(lane)
                .step_by(16)
                .for_each(|bearer| self.ask(&mut connection, bearer));
        });
        self.bearers.len() as f64 / began.elapsed().as_secs_f64()
    }

    /// As fast as wrk can, on 64 connections. Any unexpected answer fails the run.
    pub fn saturate(&self, seconds: u64) -> Run {
        let mut wrk = Command::new("wrk");
        wrk.args(["-t1", "-c64", "--timeout", "10s", &format!("-d{seconds}s"), "-s"])
            .arg(project("benches/measure/wrk.lua"));
        wrk.arg(format!("http://{}{PATH}", self.address))
            .arg("--")
            .arg(self.file.path())
            .arg(rand::random::<f64>().to_string())
            .arg(self.header);
        let before = cpu_seconds(self.process);
        let output = Ran::of(&mut wrk, b"").ok();
        let cpu = cpu_seconds(self.process) - before;
        let figures: Vec<f64> = output
            .lines()
            .last()
            .unwrap()
            .split_whitespace()
            .map(|figure| figure.parse().unwrap())
            .collect();
        let [requests, micros, refused, broken, p99] = figures[..] else { panic!("{output}") };
        assert!(
            broken == 0.0 && refused == if self.status == 200 { 0.0 } else { requests },
            "{}: {output}",
            self.name
        );
        Run {
            cpu_micros: cpu * 1e6 / requests,
            per_second: requests * 1e6 / micros,
            p99_millis: p99 / 1000.0,
        }
    }

    /// 2,000 requests a second for one second. Gives each one's time in microseconds.
    pub fn paced(&self) -> Vec<f64> {
        let began = Instant::now();
        let lanes = in_parallel(8, |lane| {
            let mut connection = Connection::to(self.address).unwrap();
            self.ask(&mut connection, &self.bearers[0]);
            let timed = |turn: usize| {
                std::thread::sleep(
                    (began + Duration::from_micros(20_000 + 500 * turn as u64))
                        .saturating_duration_since(Instant::now()),
                );
                timed(|| self.ask(&mut connection, &self.bearers[turn % self.bearers.len()]))
                    * 1000.0
            };
            Vec::from_iter((lane..2000).step_by(8).map(timed))
        });
        lanes.concat()
    }

    fn ask(&self, connection: &mut Connection, bearer: &str) {
        connection
            .ask(&Request::new(self.address, &format!("GET {PATH}")).header(self.header, bearer))
            .unwrap()
            .is(self.status);
    }
}

pub fn pin(process: u32, cores: &str) {
    Ran::of(Command::new("taskset").args(["-a", "-c", "-p", cores, &process.to_string()]), b"")
        .ok();
}

/// User and system time, of all its threads.
pub fn cpu_seconds(process: u32) -> f64 {
    let stat = std::fs::read_to_string(format!("/proc/{process}/stat")).unwrap();
    let ticks = stat
        .rsplit(") ")
        .next()
        .unwrap()
        .split(' ')
        .skip(11)
        .take(2)
        .map(|ticks| ticks.parse::<f64>().unwrap());
    ticks.sum::<f64>()
        / nix::unistd::sysconf(nix::unistd::SysconfVar::CLK_TCK).unwrap().unwrap() as f64
}

/// `VmRSS` for now, or `VmHWM` for the peak, in megabytes.
pub fn memory(process: u32, field: &str) -> f64 {
    let status = std::fs::read_to_string(format!("/proc/{process}/status")).unwrap();
    let line = status.lines().find(|line| line.starts_with(field)).unwrap();
    line.split_whitespace().nth(1).unwrap().parse::<f64>().unwrap() * 1024.0 / 1e6
}

/// In milliseconds.
pub fn timed<T>(work: impl FnOnce() -> T) -> f64 {
    let began = Instant::now();
    let _kept = work();
    began.elapsed().as_secs_f64() * 1000.0
}

pub fn quantile(values: impl IntoIterator<Item = f64>, share: f64) -> f64 {
    let mut values = Vec::from_iter(values);
    values.sort_by(f64::total_cmp);
    values[((values.len() - 1) as f64 * share).round() as usize]
}

pub fn median_of(times: usize, mut measure: impl FnMut() -> f64) -> f64 {
    quantile((0..times).map(|_| measure()), 0.5)
}
