use iced_x86::{Decoder, DecoderOptions, Instruction};

use super::operation::Operation;
use crate::interp::flags::Flags;
use crate::x86::state::FpuState;
use crate::x86::x87::status;

/// Every register form, and every memory form with one address.
fn instructions(bits: u32, prefix: &[u8]) -> impl Iterator<Item = (Vec<u8>, Instruction)> {
    let operands = || (0xC0..=0xFF).chain((0..8).map(|operation| operation << 3 | 3));
    (0xD8..=0xDF)
        .flat_map(move |escape| operands().map(move |modrm| [prefix, &[escape, modrm]].concat()))
        .map(move |bytes| (bytes.clone(), Decoder::new(bits, &bytes, DecoderOptions::AMD).decode()))
        .filter(|(_, instruction)| !instruction.is_invalid())
}

fn value(random: &mut fastrand::Rng) -> u128 {
    let exponent = [0, 1, 0x3FFF, 0x4005, 0x403E, 0x7FFE, 0x7FFF, random.u128(..0x8000)];
    let fraction = [0, 1 << 63, 3 << 62, u64::MAX, random.u64(..), random.u64(1 << 63..)];
    random.u128(..2) << 79
        | exponent[random.usize(..8)] << 64
        | u128::from(fraction[random.usize(..6)])
}

#[test]
fn shortcuts_agree_with_lending_the_host_everything() {
    let random = &mut fastrand::Rng::with_seed(87);
    for (_, instruction) in instructions(64, &[]) {
        let Some(operation) = Operation::of(&instruction) else { continue };
        for _ in 0..300 {
            let x87 = std::array::from_fn(|_| value(random));
            let mut fpu =
                FpuState { x87, tags: random.u8(..) | random.u8(..), ..FpuState::default() };
            let control = random.u16(..) | if random.u8(..4) == 0 { 0 } else { status::EXCEPTIONS };
            fpu.set_control_and_status(control, random.u16(..) & (control | !status::EXCEPTIONS));
            let before = (fpu, value(random), Flags::from_bits(random.u64(..)));
            let [short, full] = [Operation::run, Operation::run_in_full].map(|run| {
                let (mut fpu, mut memory, mut flags) = before.clone();
                run(operation, &mut fpu, &mut memory, &mut flags);
                (fpu.x87, fpu.status, fpu.tags, memory, flags.bits())
            });
            assert!(short == full, "{:?}: {short:x?}, not {full:x?}", instruction.code());
        }
    }
}
