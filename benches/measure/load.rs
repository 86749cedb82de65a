//! Putting load on a proxy, and reading what it cost.

use std::net::SocketAddr;
use std::process::Command;
use std::time::{Duration, Instant};

use nix::time::clock_getcpuclockid;
use nix::unistd::Pid;

use crate::rig::{Connection, Ran, Request, in_parallel};
use crate::workload::{Aim, PATH, Sent, Workload};

/// A proxy, and the requests to send it.
pub struct Target {
    pub name: &'static str,
    pub address: SocketAddr,
    pub process: u32,
    pub status: u16,
    pub workload: Workload,
    pub header: &'static str,
    pub bearers: Vec<String>,
    pub file: tempfile::NamedTempFile,
}

#[derive(Clone, Copy)]
pub struct Run {
    pub requests: f64,
    cpu_seconds: f64,
}

impl Run {
    pub fn sum(runs: impl Iterator<Item = Self>) -> Self {
        runs.reduce(|a, b| Self {
            requests: a.requests + b.requests,
            cpu_seconds: a.cpu_seconds + b.cpu_seconds,
        })
        .unwrap()
    }

    pub fn cpu_micros(self) -> f64 {
        self.cpu_seconds * 1e6 / self.requests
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
        Self {
            name,
            address,
            process,
            status: 200,
            workload: Workload::TwoHeaders,
            header: "",
            bearers: Vec::new(),
            file,
        }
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

    /// Sends its workload as fast as it is answered. Any unexpected answer fails the run.
    pub fn saturate(&self, seconds: u64) -> Run {
        let before = cpu_seconds(self.process);
        let Sent { requests, refused, broken } = self.workload.send(
            &Aim {
                address: self.address,
                header: self.header,
                bearers: &self.bearers,
                file: self.file.path(),
            },
            seconds,
        );
        let expected = if self.status == 200 { 0.0 } else { requests };
        assert!(
            requests > 0.0 && broken == 0.0 && refused == expected,
            "{}: of {requests}, {refused} were refused and {broken} broke",
            self.name
        );
        Run { requests, cpu_seconds: cpu_seconds(self.process) - before }
    }

    /// 2,000 requests a second for one second. Gives each one's time in microseconds.
    pub fn paced(&self) -> Vec<f64> {
        let began = Instant::now();
        let lanes = in_parallel(8, |lane| {
            let mut connection = Connection::to(self.address).unwrap();
            self.ask(&mut connection, &self.bearers[0]);
            let timed = |turn: usize| {
                let due = began + Duration::from_micros(20_000 + 500 * turn as u64);
                std::thread::sleep(due.saturating_duration_since(Instant::now()));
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
    let clock = clock_getcpuclockid(Pid::from_raw(process.cast_signed())).unwrap();
    Duration::from(clock.now().unwrap()).as_secs_f64()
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
