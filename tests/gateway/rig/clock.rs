//! Clocks of its own for one process, by way of `tests/peers/clock_shift.rs`.

use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::process::Command;
use std::sync::LazyLock;
use std::time::Instant;

use nix::sys::signal::Signal;

use super::{Process, Ran, eventually, project};

static LIBRARY: LazyLock<PathBuf> = LazyLock::new(|| {
    let library = PathBuf::from(env!("CARGO_TARGET_TMPDIR")).join("clock_shift.so");
    let mut build = Command::new("rustc");
    build.args(["--edition=2024", "--crate-type=cdylib", "-O", "-o"]).arg(&library);
    Ran::of(build.arg(project("tests/peers/clock_shift.rs")), b"").ok();
    library
});

pub struct Clocks(tempfile::NamedTempFile);

impl Clocks {
    /// The wall clock is this many seconds ahead.
    pub fn ahead_by(seconds: i64) -> Self {
        super::tiers::check_declared("linux");
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, [seconds * 1_000_000_000, 0].map(i64::to_ne_bytes).concat()).unwrap();
        Self(file)
    }

    pub fn give_to(&self, mut command: Command) -> Command {
        command.env("LD_PRELOAD", &*LIBRARY).env("CLOCK_SHIFT_FILE", self.0.path());
        command
    }

    /// As when its machine is suspended: the process stops, and so does its monotonic clock.
    pub fn suspend(&self, process: &Process, meanwhile: impl FnOnce()) {
        process.signal(Signal::SIGSTOP);
        let status = format!("/proc/{}/status", process.id());
        eventually("it stops", || std::fs::read_to_string(&status).unwrap().contains("(stopped)"));
        let (stopped, mut shift) = (Instant::now(), [0; 8]);
        meanwhile();
        self.0.as_file().read_exact_at(&mut shift, 8).unwrap();
        let shift = i64::from_ne_bytes(shift) - stopped.elapsed().as_nanos() as i64;
        self.0.as_file().write_all_at(&shift.to_ne_bytes(), 8).unwrap();
        process.signal(Signal::SIGCONT);
    }
}
