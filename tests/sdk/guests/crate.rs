//! The Rust crate. Like header.c, it expects llb-16 and an abort at each boundary in turn, except
//! with the argument "threads".

use std::arch::x86_64::{__m128i, _mm_add_epi64, _mm_set1_epi64x};
use std::hint::black_box;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicI16, AtomicPtr, AtomicU8, AtomicU32, AtomicU64};
use std::{array, env, mem, ptr, thread};

use asf::{Abort, Cause, Line, Region, SpinLock, Swap};

const CAPACITY: usize = 16;

type Body = extern "C" fn();

// These are in registers.S.
unsafe extern "C" {
    safe fn disturb();
    safe fn watch(region: extern "C" fn(Body) -> u32, body: Body) -> i32;
}

fn lines<const N: usize>() -> [Line<AtomicU64>; N] {
    array::from_fn(|_| Line::default())
}

/// Repeats a region, calling `aborted` in between, until it commits or ends of its own accord.
fn persist<T: Copy>(body: impl Fn(&Region) -> T, mut aborted: impl FnMut()) -> Result<T, Abort> {
    loop {
        // SAFETY: each body below writes only through its region.
        match unsafe { asf::region(&body) } {
            Err(abort) if matches!(abort.cause(), Cause::Contention | Cause::Far) => aborted(),
            result => return result,
        }
    }
}

fn the_abi_survives_every_abort() {
    extern "C" fn region(body: Body) -> u32 {
        // SAFETY: `disturb` writes only to its own frame.
        unsafe { asf::region(|_| body()) }.map_or_else(Abort::bits, |()| 0)
    }
    extern "C" fn body() {
        disturb();
    }
    let statuses: Vec<i32> = (0..).map(|_| watch(region, body)).take_while(|&s| s != 0).collect();
    assert!(statuses.len() > 30 && !statuses.contains(&-1), "{statuses:?}");
}

fn the_callers_variables_survive_every_abort() {
    macro_rules! with_live {
        ($seed:expr, $middle:expr; $($integer:ident $float:ident)*) => {{
            $(let ($integer, $float) = (black_box($seed), black_box($seed as f64 + 0.5));)*
            let sum = $middle;
            $(let sum = sum.rotate_left(3) ^ $integer ^ ($float * 3.0).to_bits();)*
            sum
        }};
        ($seed:expr, $middle:expr) => {
            with_live!($seed, $middle; a b c d e f g h i j k l m n o p q r s t u v w x)
        };
    }
    let churn = |seed: u64| with_live!(seed, black_box(seed + 1));
    let word = Line(AtomicU64::new(7));
    let body = |region: &Region| {
        let seed = region.load(&*word);
        region.store(&*word, seed + 1);
        churn(seed)
    };
    let mut aborts = 0;
    let aborted = || {
        aborts += 1;
        assert_eq!(word.load(Relaxed), 7);
    };
    assert_eq!(with_live!(3u64, persist(body, aborted).unwrap()), with_live!(3u64, churn(7)));
    assert!(aborts > 50 && word.load(Relaxed) == 8);
}

fn every_width_moves_at_the_commit() {
    let text = *b"0123";
    let start = text.as_ptr().cast_mut();
    let all = Line((AtomicU8::new(0), AtomicI16::new(0), AtomicU32::new(0), AtomicPtr::new(start)));
    let (byte, half, word, pointer) = &*all;
    let mut pair = Line([0i64; 2]);
    let vector = (&raw mut pair).cast::<__m128i>();
    let body = |region: &Region| {
        region.store(byte, region.load(byte) + 1);
        region.store(half, region.load(half) - 2);
        region.store(word, region.load(word) + 0x30000);
        region.store(pointer, region.load(pointer).wrapping_add(3));
        // SAFETY: `pair` is aligned, and nothing else refers to it.
        unsafe {
            region.store_vector(
                vector,
                _mm_add_epi64(region.load_vector(vector), _mm_set1_epi64x(5)),
            );
        }
    };
    let values = || {
        // SAFETY: `pointer` stays within `text`, and no region is open.
        let (letter, pair) =
            unsafe { (*pointer.load(Relaxed), ptr::read(vector.cast::<[i64; 2]>())) };
        (byte.load(Relaxed), half.load(Relaxed), word.load(Relaxed), letter, pair)
    };
    persist(body, || assert_eq!(values(), (0, 0, 0, b'0', [0, 0]))).unwrap();
    assert_eq!(values(), (1, -2, 0x30000, b'3', [5, 5]));
}

fn the_status_decodes() {
    // SAFETY: the body holds nothing.
    let nested = |_: &Region| unsafe { asf::atomic::<()>(|region| region.abort(0xbeef)) };
    let abort = persist(nested, || {}).unwrap_err();
    assert_eq!(
        (abort.cause(), abort.nest_level(), abort.is_hard()),
        (Cause::Software(0xbeef), 1, false)
    );
    assert_eq!(abort.to_string(), "the region aborted itself, with code 0xbeef");
    assert_eq!(Abort::from_bits(0xfe).map(Abort::cause), Some(Cause::Disallowed));
    assert_eq!(Abort::from_bits(0x01).map(Abort::cause), Some(Cause::Other(1)));
    assert_eq!(mem::size_of::<Result<(), Abort>>(), 4);
}

fn release_makes_room() {
    assert_eq!(asf::capacity(), Some(CAPACITY));
    let lines = lines::<{ CAPACITY + 1 }>();
    let overflow = |region: &Region, release| {
        let mut index = 0;
        while index <= CAPACITY {
            region.prefetch(&lines[index]);
            if release && index == 0 {
                region.release(&lines[0]);
            }
            index += 1;
        }
    };
    let abort = persist(|region| overflow(region, false), || {}).unwrap_err();
    assert!(abort.cause() == Cause::Capacity && abort.is_hard());
    persist(|region| overflow(region, true), || {}).unwrap();
}

fn swaps_are_all_or_nothing() {
    let (number, pointer) = (AtomicU64::new(1), AtomicPtr::new(ptr::null_mut()));
    let (null, target) = (ptr::null_mut(), &mut 5u8 as *mut u8);
    assert!(!asf::dcas((&number, 1, 2), (&pointer, target, target)) && number.load(Relaxed) == 1);
    assert!(asf::dcas((&number, 1, 2), (&pointer, null, target)));
    assert_eq!((number.load(Relaxed), pointer.load(Relaxed)), (2, target));

    let lines = lines::<{ CAPACITY + 1 }>();
    let swaps = lines.each_ref().map(|line| Swap::new(&**line, 0, 9));
    assert_eq!(asf::mcas(&swaps).map_err(Abort::cause), Err(Cause::Capacity));
    assert_eq!(
        [&swaps[..0], &swaps[1..5], &swaps[..2]].map(asf::mcas),
        [true, true, false].map(Ok)
    );

    let take = |[from, to]: [u64; 2]| Some([from.checked_sub(5)?, to + 5]);
    assert_eq!(asf::update([&*lines[1], &*lines[0]], take), Ok([9, 0]));
    assert_eq!(asf::update([&*lines[1], &*lines[0]], take), Err([4, 5]));
}

fn elision_runs_a_section_once() {
    let (lock, lines) = (SpinLock::new(), lines::<CAPACITY>());
    let elide = |lines: &[Line<AtomicU64>]| {
        // SAFETY: the body writes only through its section.
        unsafe {
            lock.elide(|section| {
                lines.iter().for_each(|line| section.store(&**line, section.load(&**line) + 1));
                section.region().is_some()
            })
        }
    };
    let calls = (1..).find(|_| elide(&lines[..1])).unwrap();
    assert_eq!(lines[0].load(Relaxed), calls);
    assert!(!elide(&lines) && lines[1].load(Relaxed) == 1);
    let _guard = lock.lock();
    let abort = persist(|region| lock.watch(region), || {}).unwrap_err();
    assert_eq!(abort.cause(), Cause::Software(asf::LOCK_BUSY));
}

fn threads_lose_no_update() {
    let (lock, [a, b, c, d]) = (SpinLock::new(), lines());
    let work = || {
        for round in 0..200 {
            asf::update([&*a, &*b], |[a, b]| Some([a + 1, b + 2])).unwrap();
            // SAFETY: the bodies write only through their region or section.
            unsafe {
                asf::atomic(|region| region.store(&*a, region.load(&*a) + 1)).unwrap();
                lock.elide(|section| section.store(&*c, section.load(&*c) + 1));
            }
            if round % 10 == 0 {
                let _guard = lock.lock();
                [&c, &d].iter().for_each(|word| word.store(word.load(Relaxed) + 1, Relaxed));
            }
        }
    };
    thread::scope(|scope| (0..4).for_each(|_| drop(scope.spawn(work))));
    assert_eq!([a, b, c, d].map(|word| word.load(Relaxed)), [1600, 1600, 880, 80]);
}

fn two_words_outlast_a_hard_error() {
    let [a, b] = lines();
    assert!(asf::dcas((&*a, 0, 1), (&*b, 0, 2)));
    assert_eq!(asf::update([&*a, &*b], |[a, b]| Some([b, a])), Ok([1, 2]));
}

macro_rules! claims {
    ($($name:ident)*) => {{ $($name(); println!("PASS {}", stringify!($name));)* }};
}

fn main() {
    match env::args().nth(1).as_deref() {
        Some("threads") => return claims!(threads_lose_no_update),
        Some("two") => return claims!(two_words_outlast_a_hard_error),
        _ => {}
    }
    claims! {
        the_abi_survives_every_abort
        the_callers_variables_survive_every_abort
        every_width_moves_at_the_commit
        the_status_decodes
        release_makes_room
        swaps_are_all_or_nothing
        elision_runs_a_section_once
    }
}
