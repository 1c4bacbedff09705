//! Calibration, scaling and resuming.

use std::cell::Cell;

use super::*;

/// The rate found for a 2.5 GHz TSC, and the milliseconds taken, given each reading's error.
fn calibration(error: impl Fn(u64) -> u64) -> (u32, u64) {
    let millis = Cell::new(0);
    let read = || {
        let (nanos, error) = (millis.get() * NANOS_PER_MILLI, error(millis.get()));
        Reading { tsc: nanos * 5 / 2 + error, nanos, error }
    };
    (calibrate(read, |_| millis.set(millis.get() + 1)), millis.get())
}

#[test]
fn calibration_lasts_as_long_as_its_errors_demand() {
    assert_eq!(calibration(|_| 50), (2_500_000, 2));
    assert_eq!(calibration(|at| if at == 2 { 900_000 } else { 50 }), (2_500_000, 3));
    assert_eq!(calibration(|_| 20_000), (2_500_000, 100));
}

#[test]
fn linux_recovers_the_rate_from_the_scale() {
    for khz in [400_000, 1_000_000, 1_000_001, 2_599_998, 5_700_000] {
        let scale = Scale::new(khz);
        let recovered = ((NANOS_PER_MILLI << 32) / u64::from(scale.multiplier)) >> scale.shift;
        assert_eq!(recovered, u64::from(khz));
        assert!(scale.nanos(u64::from(khz) * 1000).abs_diff(NANOS_PER_SECOND) <= 2);
    }
}

#[test]
fn a_tsc_deadline_is_never_early() {
    let clock = Clock::host_tsc();
    for tsc in (1..1000).map(|cycles| clock.start_tsc + cycles) {
        assert!(clock.nanos_at(tsc - 1) < clock.deadline_for(tsc));
        assert!(clock.deadline_for(tsc) <= clock.nanos_at(tsc) + 1);
    }
    assert_eq!(clock.deadline_for(1), 0);
}

#[test]
fn a_resumed_clock_goes_on_from_where_it_stopped_at_the_same_rate() {
    let before = Clock::starting_at_zero();
    let state = ClockState { tsc: u64::from(before.khz) * 3000, ..before.save() };
    let resumed = Clock::resume(state).unwrap();
    let now = resumed.tsc();
    assert!((state.tsc..=state.tsc + before.tsc()).contains(&now));
    assert!(
        resumed.start_time + Duration::from_secs(3)
            <= SystemTime::UNIX_EPOCH.elapsed().unwrap() + Duration::from_micros(1)
    );
    assert!(Clock::resume(ClockState { khz: state.khz / 100 * 99, ..state }).is_none());
}

#[test]
fn a_counted_clock_moves_only_when_told() {
    let clock = Clock::counted();
    clock.count(10);
    clock.skip(1000);
    clock.count(15);
    assert_eq!((clock.tsc(), clock.nanos()), (1060, 1060));
    let resumed = Clock::resume(clock.save()).unwrap();
    resumed.count(1);
    assert_eq!(resumed.time_of_day(), COUNTED_START + Duration::from_nanos(1064));
    assert!(resumed.skip_towards(2000) && resumed.nanos() == 2000);
    assert!(!resumed.skip_towards(u64::MAX) && !Clock::host_tsc().skip_towards(0));
}

#[test]
fn only_the_origin_differs() {
    let (host, zero) = (Clock::host_tsc(), Clock::starting_at_zero());
    assert!(zero.tsc() + host.start_tsc <= host.tsc());
    assert!(zero.nanos() <= host.nanos());
    assert_eq!(zero.khz, host.khz);
}
