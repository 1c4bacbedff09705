//! Finding and describing the differences between two outcomes.

use std::fmt::{Debug, Write};

use iced_x86::{Register, RflagsBits as Bits};

use super::codes::Group;
use super::faults::{self, Excused};
use super::latitude;
use super::layout::{Case, DATA, Outcome, State, mask};
use crate::x86::bits::rflags;
use crate::x86::exception::vector;
use crate::x86::segment::Sreg;

/// The bits of a page fault's error code that do not depend on what the host has paged in.
const WRITE_OR_FETCH: u32 = 0x12;

#[derive(Default)]
struct Differences(String);

impl Differences {
    fn check<T: PartialEq + Debug>(&mut self, name: impl Debug, before: T, host: T, ours: T) {
        if host != ours {
            let values = format!("host {host:02x?}, interpreter {ours:02x?}, before {before:02x?}");
            writeln!(self.0, "  {name:?}: {values}").unwrap();
        }
    }
}

/// Translates iced's flags into the bits that `places` gives them.
fn bits_of(flags: u32, places: &[(u32, u64)]) -> u64 {
    places.iter().filter(|(flag, _)| flags & flag != 0).map(|(_, bit)| bit).sum()
}

/// A line for each difference that matters.
pub fn differences(case: &Case, host: &Outcome, ours: &Outcome) -> String {
    let mut found = Differences::default();
    let culprit = case.listing.iter().find(|(instruction, _)| {
        instruction.ip() == host.state.rip && host.exception.vector != vector::BP
    });
    let (excused, undefined) = match culprit {
        // A repeated comparison that faults may put back the flags that it began with.
        Some((instruction, before)) => {
            let changed =
                instruction.is_string_instruction().then(|| instruction.rflags_modified());
            (faults::excused(instruction, host, ours), before | changed.unwrap_or(0))
        }
        None => (Excused::default(), case.undefined),
    };
    let states = [&case.start, &host.state, &ours.state];
    if !excused.exception {
        compare_exceptions(&mut found, host, ours);
    }
    compare_control(&mut found, states, undefined);
    if !excused.general_registers {
        compare_general_registers(&mut found, case, states);
    }
    if !excused.fpu {
        compare_fpus(&mut found, states, undefined, excused);
    }
    if host.data != ours.data && !excused.memory {
        let is_open = |offset| case.unspecified.iter().any(|range| range.contains(&offset));
        let differs = |&at: &usize| host.data[at] != ours.data[at] && !is_open(DATA.start + at);
        if let Some(first) = (0..DATA.len()).find(differs) {
            let range = first..DATA.len().min(first + 16);
            let [before, host, ours] =
                [&case.image[DATA], &host.data, &ours.data].map(|data| &data[range.clone()]);
            found.check(format_args!("memory at {:#x}", DATA.start + first), before, host, ours);
        }
    }
    found.0
}

fn compare_exceptions(found: &mut Differences, host: &Outcome, ours: &Outcome) {
    let [host, ours] = [host, ours].map(|outcome| match outcome.exception.vector {
        vector::PF => (vector::PF, outcome.exception.code & WRITE_OR_FETCH, outcome.cr2),
        other => (other, outcome.exception.error_code().unwrap_or(0), 0),
    });
    found.check(format_args!("vector, code and CR2"), (0, 0, 0), host, ours);
}

/// Checks a part of the states before, on the host and in the interpreter.
macro_rules! check {
    ($found:expr, $states:expr, $name:literal, |$state:ident| $part:expr) => {{
        let [before, host, ours] = $states.map(|$state| $part);
        $found.check(format_args!($name), before, host, ours);
    }};
}

fn compare_general_registers(found: &mut Differences, case: &Case, states: [&State; 3]) {
    // Outside 64-bit code, the upper halves and the upper registers are not kept.
    let wide = states.iter().all(|state| state.code_bits() == 64);
    let (count, width) = if wide { (16, mask(8)) } else { (8, mask(4)) };
    for number in 0..count {
        let register = Register::RAX + number as u32;
        let defined = width & !latitude::open_bits(case, register);
        check!(found, states, "{register:?}", |state| state.gpr[number] & defined);
    }
    // Loading a null selector clears the base on some CPUs only.
    let loads_segment = Group::of(case.listing[0].0.code()) == Group::Segments;
    for (which, sreg) in [Sreg::Fs, Sreg::Gs].into_iter().enumerate() {
        if wide && !(loads_segment && states[1].selectors[sreg as usize] < 4) {
            check!(found, states, "base of {sreg:?}", |state| state.bases[which]);
        }
    }
}

fn compare_control(found: &mut Differences, states: [&State; 3], undefined: u32) {
    check!(found, states, "RIP", |state| state.rip);
    let places = [
        (Bits::CF, rflags::CF),
        (Bits::PF, rflags::PF),
        (Bits::AF, rflags::AF),
        (Bits::ZF, rflags::ZF),
        (Bits::SF, rflags::SF),
        (Bits::OF, rflags::OF),
    ];
    let defined = !(bits_of(undefined, &places) | rflags::RF);
    check!(found, states, "defined flags", |state| state.rflags & defined);
    // A return to ring 3 may clear the privilege level of a null selector.
    check!(found, states, "selectors", |state| state.selectors.map(|s| if s < 4 { 0 } else { s }));
}

fn compare_fpus(found: &mut Differences, states: [&State; 3], undefined: u32, excused: Excused) {
    let fpus = states.map(|state| &state.fpu);
    let places = [(Bits::C0, 1 << 8), (Bits::C1, 1 << 9), (Bits::C2, 1 << 10), (Bits::C3, 1 << 14)];
    let defined = !bits_of(undefined, &places) as u16;
    check!(found, fpus, "x87 control", |fpu| fpu.control);
    check!(found, fpus, "defined x87 status", |fpu| fpu.status & defined);
    check!(found, fpus, "x87 tags", |fpu| fpu.tags);
    let open = if excused.vector_flags { 0x3F } else { 0 };
    check!(found, fpus, "MXCSR", |fpu| fpu.mxcsr & !open);
    for number in 0..8 {
        check!(found, fpus, "x87 R{number}", |fpu| fpu.x87[number] & ((1 << 80) - 1));
    }
    if fpus[1].ymm != fpus[2].ymm {
        for number in 0..16 {
            check!(found, fpus, "YMM{number}", |fpu| quadwords(fpu.ymm[number]));
        }
    }
}

fn quadwords(register: [u8; 32]) -> [u64; 4] {
    bytemuck::cast(register)
}

/// The bytes and the disassembly of a case, and the registers that it starts with.
pub fn describe(case: &Case) -> String {
    let (start, fpu) = (&case.start, &case.start.fpu);
    let mut text = format!("  {}-bit code\n", start.code_bits());
    let mut used = Vec::new();
    for (instruction, _) in &case.listing {
        let bytes = &case.image[case.code_offset(instruction.ip())..][..instruction.len()];
        writeln!(text, "  {:x}: {bytes:02x?} {instruction}", instruction.ip()).unwrap();
        let mut factory = iced_x86::InstructionInfoFactory::new();
        used.extend(factory.info(instruction).used_registers().iter().map(|r| r.register()));
    }
    used.iter_mut().for_each(|register| *register = register.full_register());
    used.sort();
    used.dedup();
    for register in used {
        let number = register.number();
        let value = match register {
            _ if register.is_gpr() => format!("{:x}", start.gpr[number]),
            _ if register.is_segment_register() => {
                format!("{:x} at {:x}", start.selectors[number], start.get(register))
            }
            _ if register.is_st() => {
                format!("{:020x}", fpu.x87[(usize::from(fpu.status >> 11) + number) % 8])
            }
            _ if register.is_mm() => format!("{:016x}", fpu.x87[number] as u64),
            _ => format!("{:016x?}", quadwords(fpu.ymm[number])),
        };
        write!(text, "  {register:?}={value}").unwrap();
    }
    let (flags, control, status, tags) = (start.rflags, fpu.control, fpu.status, fpu.tags);
    let mxcsr = fpu.mxcsr;
    format!(
        "{text}\n  flags={flags:x} mxcsr={mxcsr:x} fcw={control:x} fsw={status:x} tags={tags:x}\n"
    )
}
