//! Processes that end with the value that started them.

use std::net::TcpListener;
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicU16, Ordering};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use super::eventually;

pub struct Process {
    child: Child,
    log: tempfile::NamedTempFile,
}

impl Process {
    pub fn start(mut command: Command) -> Self {
        super::tiers::check_program(&command);
        let log = tempfile::NamedTempFile::new().unwrap();
        let output =
            || Stdio::from(std::fs::OpenOptions::new().append(true).open(log.path()).unwrap());
        let child = command.stdin(Stdio::piped()).stdout(output()).stderr(output()).spawn();
        Self {
            child: child.unwrap_or_else(|error| {
                panic!("cannot run {command:?}: {error}; `make test` installs what the tests need")
            }),
            log,
        }
    }

    /// Returns once it accepts connections on `port`.
    pub fn listening(command: Command, port: u16) -> Self {
        let mut process = Self::start(command);
        process.until("it listens", |_| std::net::TcpStream::connect(("127.0.0.1", port)).is_ok());
        process
    }

    /// Waits for `condition`, and fails with the log if the process ends first.
    pub fn until(&mut self, what: &str, mut condition: impl FnMut(&str) -> bool) {
        eventually(what, || {
            let ended = self.child.try_wait().unwrap();
            let met = condition(&self.log());
            assert!(
                met || ended.is_none(),
                "it ended with {ended:?} before {what}:\n{}",
                self.log()
            );
            met
        });
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub fn log(&self) -> String {
        String::from_utf8_lossy(&std::fs::read(self.log.path()).unwrap()).into()
    }

    pub fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.child.id() as i32), signal).unwrap();
    }

    pub fn exit_code(&mut self) -> Option<i32> {
        eventually("it exits", || self.child.try_wait().unwrap().is_some());
        self.child.wait().unwrap().code()
    }

    /// Closes its input, which is how the rig's own scripts are told to clean up.
    pub fn finish(&mut self) {
        drop(self.child.stdin.take());
        let _ = self.child.wait();
    }

    /// Sends SIGTERM, and waits.
    pub fn stop(&mut self) -> Option<i32> {
        self.signal(Signal::SIGTERM);
        self.exit_code()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        if std::thread::panicking() {
            let log = self.log();
            let tail: Vec<&str> = log.lines().rev().take(4).collect();
            eprintln!("--- the end of a process's log, last line first:\n{}", tail.join("\n"));
        }
    }
}

/// For a program that cannot listen on port 0. It lies below the range that the kernel hands out,
/// so no connection of another test takes it meanwhile.
pub fn free_port() -> u16 {
    static TAKEN: AtomicU16 = AtomicU16::new(0);
    let next =
        || 10_000 + (std::process::id() as u16 % 200) * 100 + TAKEN.fetch_add(1, Ordering::Relaxed);
    std::iter::repeat_with(next)
        .find(|port| TcpListener::bind(("127.0.0.1", *port)).is_ok())
        .unwrap()
}
