//! Guest time. All of it derives from the host's time-stamp counter (TSC), so the guest's clocks
//! agree with each other and with RDTSC under either engine. In a seeded run, a count of the
//! machine's instructions stands in for the host's TSC.

#[cfg(test)]
mod tests;

use std::arch::x86_64::{_mm_lfence, _rdtsc};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};

use super::pauses::Pauses;
use super::timing::NANOS_PER_SECOND;

const NANOS_PER_MILLI: u64 = 1_000_000;

/// A counted clock's cycle is a nanosecond.
const COUNTED_KHZ: u32 = 1_000_000;
/// About the interpreter's own speed, so that a timed loop takes about as long as it means to.
const CYCLES_PER_INSTRUCTION: u64 = 4;
/// The first second of 2035: after the host's files were written, which `make` minds, and before
/// 32-bit time ends.
const COUNTED_START: Duration = Duration::from_secs(2_051_222_400);
/// 146 years. Nothing is skipped to reach a later deadline, so that time cannot overflow.
const HORIZON: u64 = 1 << 62;

/// A TSC that moves only when it is told to. Only the machine's thread does that.
#[derive(Debug)]
struct Counter {
    tsc: AtomicU64,
    /// The instructions that `tsc` includes.
    instructions: AtomicU64,
}

/// Turns TSC cycles into nanoseconds as `(cycles << shift) * multiplier >> 32`, which is the
/// form that kvmclock hands to the guest.
#[derive(Clone, Copy, Debug)]
pub(in crate::devices) struct Scale {
    pub multiplier: u32,
    pub shift: u8,
}

impl Scale {
    fn new(khz: u32) -> Self {
        let mut rate = u64::from(khz.max(1));
        let mut shift = 0;
        while rate <= NANOS_PER_MILLI {
            rate *= 2;
            shift += 1;
        }
        Self { multiplier: ((NANOS_PER_MILLI << 32) / rate) as u32, shift }
    }

    fn nanos(self, cycles: u64) -> u64 {
        let nanos = ((u128::from(cycles) * u128::from(self.multiplier)) << self.shift) >> 32;
        u64::try_from(nanos).unwrap_or(u64::MAX)
    }
}

/// A stopped [`Clock`].
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct ClockState {
    tsc: u64,
    start_tsc: u64,
    khz: u32,
    #[serde(default)]
    counted: bool,
}

impl ClockState {
    /// The same time, by a TSC that started at zero.
    pub(in crate::devices) fn started_at_zero(self) -> Self {
        Self { tsc: self.tsc.saturating_sub(self.start_tsc), start_tsc: 0, ..self }
    }
}

/// The machine's time base. Clones tell the same time.
#[derive(Clone, Debug)]
pub struct Clock {
    /// The host's TSC when the guest's was zero.
    origin: u64,
    pauses: Arc<Pauses>,
    /// The guest's TSC when the machine started.
    pub(in crate::devices) start_tsc: u64,
    /// The time since 1970 when the machine started.
    pub(in crate::devices) start_time: Duration,
    pub(in crate::devices) scale: Scale,
    khz: u32,
    counter: Option<Arc<Counter>>,
}

impl Clock {
    /// A clock that owes nothing to the host: it counts instructions, and what is skipped.
    pub fn counted() -> Self {
        Self::counted_from(0)
    }

    fn counted_from(tsc: u64) -> Self {
        Self {
            origin: 0,
            pauses: Arc::default(),
            start_tsc: 0,
            start_time: COUNTED_START,
            scale: Scale::new(COUNTED_KHZ),
            khz: COUNTED_KHZ,
            counter: Some(Arc::new(Counter { tsc: tsc.into(), instructions: 0.into() })),
        }
    }

    /// Tells a counted clock how many instructions the machine has run.
    #[inline]
    pub fn count(&self, instructions: u64) {
        if let Some(counter) = &self.counter {
            let before = counter.instructions.load(Relaxed);
            counter.instructions.store(instructions.max(before), Relaxed);
            self.charge(instructions.saturating_sub(before));
        }
    }

    /// Moves a counted clock on by the time that `instructions` would take.
    pub fn charge(&self, instructions: u64) {
        self.skip(instructions * CYCLES_PER_INSTRUCTION);
    }

    /// For an idle machine: moves a counted clock towards `deadline`, by at most a second. Returns
    /// whether that takes the place of sleeping.
    pub fn skip_towards(&self, deadline: u64) -> bool {
        self.skip(deadline.saturating_sub(self.nanos()).min(NANOS_PER_SECOND));
        self.counter.is_some() && deadline < HORIZON
    }

    /// Moves a counted clock on.
    pub fn skip(&self, nanos: u64) {
        if let Some(Counter { tsc, .. }) = self.counter.as_deref() {
            tsc.store(tsc.load(Relaxed) + nanos, Relaxed);
        }
    }

    /// A clock whose TSC starts at zero now.
    pub fn starting_at_zero() -> Self {
        let clock = Self::host_tsc();
        Self { origin: clock.start_tsc, start_tsc: 0, ..clock }
    }

    /// A clock whose TSC is the host's, since KVM cannot offset it on every host.
    pub fn host_tsc() -> Self {
        static KHZ: OnceLock<u32> = OnceLock::new();
        let khz = *KHZ.get_or_init(|| calibrate(Reading::best, std::thread::sleep));
        let start_time = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        Self {
            origin: 0,
            pauses: Arc::default(),
            start_tsc: read_host_tsc(),
            start_time,
            scale: Scale::new(khz),
            khz,
            counter: None,
        }
    }

    pub fn save(&self) -> ClockState {
        ClockState {
            tsc: self.tsc(),
            start_tsc: self.start_tsc,
            khz: self.khz,
            counted: self.counter.is_some(),
        }
    }

    /// A clock that goes on where another stopped. `None` if this host's TSC cannot stand in.
    pub fn resume(ClockState { tsc, start_tsc, khz, counted }: ClockState) -> Option<Self> {
        if counted {
            return Some(Self::counted_from(tsc));
        }
        let host = Self::host_tsc();
        let origin =
            host.start_tsc.checked_sub(tsc).filter(|_| host.khz.abs_diff(khz) <= khz / 2000)?;
        let clock = Self { origin, start_tsc, scale: Scale::new(khz), khz, ..host };
        Some(Self {
            start_time: clock.start_time.saturating_sub(Duration::from_nanos(clock.nanos())),
            ..clock
        })
    }

    /// The same time, by the host's own TSC.
    pub(in crate::devices) fn without_offset(self) -> Self {
        Self { origin: 0, start_tsc: self.start_tsc + self.origin, ..self }
    }

    /// What is added to the host's TSC to give the guest's.
    pub fn tsc_offset(&self) -> u64 {
        self.origin.wrapping_neg()
    }

    /// The guest's TSC.
    #[inline]
    pub fn tsc(&self) -> u64 {
        match &self.counter {
            Some(counter) => counter.tsc.load(Relaxed),
            None => self.pauses.apply(read_host_tsc().saturating_sub(self.origin)),
        }
    }

    /// Stops time until [`Self::go_on`]. KVM would not follow, so no vCPU may run natively again.
    pub fn pause(&self) {
        self.pauses.begin(read_host_tsc().saturating_sub(self.origin));
    }

    pub fn go_on(&self) {
        self.pauses.end(read_host_tsc().saturating_sub(self.origin));
    }

    /// Nanoseconds since the machine started.
    #[inline]
    pub fn nanos(&self) -> u64 {
        self.nanos_at(self.tsc())
    }

    /// The guest's TSC when the machine started, and its rate.
    pub fn tsc_start_and_khz(&self) -> (u64, u32) {
        (self.start_tsc, self.khz)
    }

    /// The time since 1970.
    pub fn time_of_day(&self) -> Duration {
        self.start_time + Duration::from_nanos(self.nanos())
    }

    /// The host's time of day, or a counted clock's own, and the guest's TSC at that moment.
    pub fn pairing(&self) -> (Duration, u64) {
        let of_host = SystemTime::UNIX_EPOCH.elapsed().ok().filter(|_| self.counter.is_none());
        (of_host.unwrap_or_else(|| self.time_of_day()), self.tsc())
    }

    /// The first value of [`Self::nanos`] at which the guest's TSC is sure to have reached `tsc`.
    pub(in crate::devices) fn deadline_for(&self, tsc: u64) -> u64 {
        if tsc <= self.start_tsc { 0 } else { self.nanos_at(tsc - 1).saturating_add(1) }
    }

    fn nanos_at(&self, tsc: u64) -> u64 {
        self.scale.nanos(tsc.saturating_sub(self.start_tsc))
    }
}

#[inline]
fn read_host_tsc() -> u64 {
    // SAFETY: every x86-64 CPU has both instructions, and they touch no memory. The fence keeps
    // the reading from being older than one that another thread has published.
    unsafe {
        _mm_lfence();
        _rdtsc()
    }
}

/// The TSC and the host's clock at one moment.
#[derive(Clone, Copy)]
struct Reading {
    tsc: u64,
    nanos: u64,
    /// How far off `tsc` can be.
    error: u64,
}

impl Reading {
    fn take() -> Self {
        let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
        let before = read_host_tsc();
        // SAFETY: the pointer is to a live `timespec`. Every supported Linux has this clock.
        unsafe { libc::clock_gettime(libc::CLOCK_MONOTONIC_RAW, &mut time) };
        let error = read_host_tsc().abs_diff(before) / 2;
        let nanos = time.tv_sec as u64 * NANOS_PER_SECOND + time.tv_nsec as u64;
        Self { tsc: before + error, nanos, error }
    }

    /// The tightest of several readings, which is one that nothing interrupted.
    fn best() -> Self {
        let tighter = |a: Self, b: Self| if b.error < a.error { b } else { a };
        (0..32).map(|_| Self::take()).fold(Self::take(), tighter)
    }
}

/// Measures the TSC's rate in kHz, for as long as its readings' errors demand. That is a few
/// milliseconds on hardware, and longer where the host's clock is slow to read.
fn calibrate(mut read: impl FnMut() -> Reading, mut sleep: impl FnMut(Duration)) -> u32 {
    /// Bounds the worst case to 25 ppm. The two errors mostly cancel.
    const CYCLES_PER_ERROR: u64 = 40_000;
    const PATIENCE: u64 = 100 * NANOS_PER_MILLI;

    let first = read();
    loop {
        sleep(Duration::from_millis(1));
        let last = read();
        let (cycles, nanos) = (last.tsc.saturating_sub(first.tsc), last.nanos - first.nanos);
        let precise = cycles / CYCLES_PER_ERROR > first.error + last.error;
        if nanos >= PATIENCE || (precise && nanos > 0) {
            let khz = u128::from(cycles) * u128::from(NANOS_PER_MILLI) / u128::from(nanos);
            return khz.clamp(1, u32::MAX.into()) as u32;
        }
    }
}
