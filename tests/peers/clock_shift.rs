//! Preloaded into a gateway, this shifts two of its clocks by the amounts in a file.
//!
//! The file that `CLOCK_SHIFT_FILE` names holds two native 64-bit counts of nanoseconds: for the
//! wall clock, and for the monotonic one. It is mapped, so a test can change them at any time.

use std::ffi::{c_char, c_int, c_long, c_void};
use std::os::fd::AsRawFd;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicI64, Ordering};

#[repr(C)]
pub struct Timespec {
    seconds: c_long,
    nanos: c_long,
}

type ClockGettime = unsafe extern "C" fn(c_int, *mut Timespec) -> c_int;

unsafe extern "C" {
    fn dlsym(handle: isize, name: *const c_char) -> ClockGettime;
    fn mmap(at: usize, size: usize, mode: c_int, flags: c_int, fd: c_int, from: i64)
    -> *mut c_void;
}

const RTLD_NEXT: isize = -1;
const PROT_READ: c_int = 1;
const MAP_SHARED: c_int = 1;

// SAFETY: libc has this function, with this signature.
static REAL: LazyLock<ClockGettime> =
    LazyLock::new(|| unsafe { dlsym(RTLD_NEXT, c"clock_gettime".as_ptr()) });

/// Indexed by clock: `CLOCK_REALTIME` is 0 and `CLOCK_MONOTONIC` is 1.
static SHIFTS: LazyLock<&[AtomicI64; 2]> = LazyLock::new(|| {
    let file = std::env::var("CLOCK_SHIFT_FILE").map(std::fs::File::open).unwrap().unwrap();
    // SAFETY: the file has 16 bytes, and the mapping is never removed.
    unsafe { &*mmap(0, 16, PROT_READ, MAP_SHARED, file.as_raw_fd(), 0).cast() }
});

/// # Safety
///
/// As for libc's: `time` must point to a `timespec`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn clock_gettime(clock: c_int, time: *mut Timespec) -> c_int {
    // SAFETY: the caller's promise.
    let (status, time) = unsafe { (REAL(clock, time), &mut *time) };
    if let Some(shift) = SHIFTS.get(clock as usize).filter(|_| status == 0) {
        let nanos = time.seconds * 1_000_000_000 + time.nanos + shift.load(Ordering::Relaxed);
        *time = Timespec { seconds: nanos / 1_000_000_000, nanos: nanos % 1_000_000_000 };
    }
    status
}

/// SQLite reads the wall clock by this one.
///
/// # Safety
///
/// As for libc's: `time` must point to a `timeval`, which is a `timespec` in microseconds.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn gettimeofday(time: *mut Timespec, _zone: *mut c_void) -> c_int {
    // SAFETY: the caller's promise.
    let (status, time) = unsafe { (clock_gettime(0, time), &mut *time) };
    time.nanos /= 1000;
    status
}
