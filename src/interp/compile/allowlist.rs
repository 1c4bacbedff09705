//! Which instructions are compiled, and how. Whatever is not named here is interpreted.

use iced_x86::{Code, ConditionCode, Instruction, Mnemonic as M, OpKind, Register};

use super::calls::Call;
use crate::asf::Reference;
use crate::interp::code::{AsfOpcode, BlockKind};
use crate::interp::insn::{self, VectorNeeds};
use crate::memory::PAGE_SIZE;
use crate::x86::cpuid::CpuModel;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Treatment {
    Interpreted,
    Nothing,
    /// The host runs the same instruction, with its operands renamed.
    Renamed,
    /// The same, for one that names rAX without an operand for it.
    RenamedWithAccumulator,
    Vector(VectorNeeds),
    /// With what the x87 remembers of the instruction, unless that only controls it.
    X87 {
        opcode: Option<u16>,
    },
    /// FNSTCW or STMXCSR, which need nothing loaded but ask for this much to be enabled.
    StoreControl {
        avx: bool,
    },
    /// A shift or rotation, whose flags depend on the count in CL.
    ShiftByCl,
    /// A bit test whose bit number reaches beyond its memory operand.
    BitString,
    Divide,
    Lea,
    Push,
    Pop,
    Leave,
    PushFlags,
    ReadTsc,
    Cli,
    Sti,
    Jump,
    /// A conditional jump.
    Branch,
    Call,
    Return,
    /// SPECULATE or COMMIT.
    Edge(Call),
    /// LOCK PREFETCH or LOCK PREFETCHW.
    Protect,
}

/// The code's mode.
#[derive(Clone, Copy)]
pub struct Mode {
    /// 64-bit code, or else 32-bit code with flat segments.
    pub long: bool,
    /// Ring 3, or else ring 0.
    pub user: bool,
    pub kind: BlockKind,
}

impl Mode {
    /// Whether some region is open, so that accesses may matter to it.
    pub fn is_watched(self) -> bool {
        self.kind != BlockKind::Plain
    }

    /// The bytes of an address, and of a slot of the stack.
    pub fn word(self) -> usize {
        if self.long { 8 } else { 4 }
    }
}

pub fn is_high_byte(register: Register) -> bool {
    (Register::AH..=Register::BH).contains(&register)
}

/// The bytes of the memory operand's address.
pub fn address_bytes(instruction: &Instruction) -> usize {
    match (instruction.memory_base(), instruction.memory_index()) {
        (Register::None, Register::None) => instruction.memory_displ_size() as usize,
        (Register::None, register) | (register, _) => register.size(),
    }
}

/// The count of a shift or rotation, unless it is in CL.
pub fn shift_count(instruction: &Instruction) -> Option<usize> {
    let count = instruction.try_immediate(instruction.op_count() - 1).ok()?;
    Some(count as usize % (8 * size(instruction, 0)).max(32))
}

/// The bytes in a register or memory operand.
pub fn size(instruction: &Instruction, position: u32) -> usize {
    match instruction.op_kind(position) {
        OpKind::Register => instruction.op_register(position).size(),
        _ => instruction.memory_size().size(),
    }
}

fn has_plain_operands(instruction: &Instruction, mode: Mode) -> bool {
    use OpKind::*;
    (0..instruction.op_count()).all(|position| match instruction.op_kind(position) {
        Register => {
            let register = instruction.op_register(position);
            register.is_gpr() || register.is_xmm() || register.is_ymm() || register.is_st()
        }
        Memory => has_plain_address(instruction, mode),
        Immediate8 | Immediate16 | Immediate32 | Immediate64 => true,
        Immediate8to16 | Immediate8to32 | Immediate8to64 | Immediate32to64 => true,
        NearBranch32 => !mode.long,
        NearBranch64 => true,
        _ => false,
    })
}

fn has_plain_address(instruction: &Instruction, mode: Mode) -> bool {
    let is_plain = |register: Register| {
        matches!(register, Register::None | Register::RIP)
            || register.is_gpr32()
            || register.is_gpr64()
    };
    // Room is left for a check that covers the neighbours too.
    let is_near = (instruction.memory_displacement64() as i64).unsigned_abs() < 0x7FFF_F000;
    is_plain(instruction.memory_base())
        && is_plain(instruction.memory_index())
        && match address_bytes(instruction) {
            8 => is_near,
            4 => mode.long || instruction.memory_segment() != Register::CS,
            _ => false,
        }
}

pub fn treatment(
    instruction: &Instruction,
    bytes: &[u8],
    mode: Mode,
    model: &CpuModel,
) -> Treatment {
    if mode.kind.in_region() && insn::is_disallowed(instruction) {
        return Treatment::Interpreted;
    }
    if insn::does_nothing(instruction, mode.is_watched()) {
        return Treatment::Nothing;
    }
    let offered = instruction.cpuid_features().iter().all(|&feature| model.offers(feature));
    let treatment = (offered && has_plain_operands(instruction, mode)).then(|| {
        integer(instruction)
            .or_else(|| stack_and_flow(instruction, mode))
            .or_else(|| vector(instruction, mode))
            .or_else(|| x87_and_controls(instruction, bytes))
    });
    let is_possible =
        |&treatment: &Treatment| treatment != Treatment::BitString || !mode.is_watched();
    treatment.flatten().filter(is_possible).unwrap_or(Treatment::Interpreted)
}

/// The same for an ASF instruction, with the reference that its memory operand makes.
pub fn asf_treatment(
    instruction: &Instruction,
    opcode: AsfOpcode,
    mode: Mode,
) -> (Treatment, Option<Reference>) {
    let (links, inside) = (instruction.next_ip() < PAGE_SIZE, mode.kind.in_region());
    let edge = match opcode {
        AsfOpcode::Speculate if links => Call::Speculate { inverted: false },
        AsfOpcode::SpeculateInverted if links => Call::Speculate { inverted: true },
        AsfOpcode::Commit if links && inside => Call::Commit,
        AsfOpcode::Locked if inside && has_plain_operands(instruction, mode) => {
            let stores = instruction.op0_kind() == OpKind::Memory;
            let moves = Some(if stores { Reference::LockStore } else { Reference::LockLoad });
            return match instruction.mnemonic() {
                M::Prefetch => (Treatment::Protect, Some(Reference::LockPrefetch)),
                M::Prefetchw => (Treatment::Protect, Some(Reference::LockPrefetchW)),
                M::Mov => (Treatment::Renamed, moves),
                _ => (vector(instruction, mode).unwrap_or(Treatment::Interpreted), moves),
            };
        }
        _ => return (Treatment::Interpreted, None),
    };
    (Treatment::Edge(edge), None)
}

fn integer(instruction: &Instruction) -> Option<Treatment> {
    let (width, in_memory) = (size(instruction, 0), instruction.op0_kind() == OpKind::Memory);
    let has_high_byte = (0..2).any(|position| is_high_byte(instruction.op_register(position)));
    Some(match instruction.mnemonic() {
        M::Mov | M::Movzx | M::Movsx | M::Movbe | M::Movnti | M::Mfence => Treatment::Renamed,
        M::Add | M::Adc | M::Sub | M::Sbb | M::Cmp | M::Inc | M::Dec | M::Neg => Treatment::Renamed,
        M::And | M::Or | M::Xor | M::Test | M::Not | M::Adcx | M::Adox => Treatment::Renamed,
        M::Cbw | M::Cwde | M::Cdqe | M::Clc | M::Stc | M::Cmc | M::Crc32 => Treatment::Renamed,
        M::Bsf | M::Bsr | M::Tzcnt | M::Lzcnt | M::Popcnt | M::Pdep | M::Pext => Treatment::Renamed,
        M::Blsi | M::Blsr | M::Blsmsk | M::Bextr | M::Bzhi | M::Andn => Treatment::Renamed,
        M::Shlx | M::Shrx | M::Sarx | M::Rorx | M::Mulx => Treatment::Renamed,
        // Their 16-bit forms differ between CPUs.
        M::Movsxd | M::Bswap if width > 2 => Treatment::Renamed,
        M::Xchg | M::Xadd if !has_high_byte => Treatment::Renamed,
        M::Imul if instruction.op_count() > 1 => Treatment::Renamed,
        M::Mul | M::Imul | M::Cwd | M::Cdq | M::Cqo => Treatment::RenamedWithAccumulator,
        M::Cmpxchg | M::Cmpxchg8b | M::Cmpxchg16b if in_memory => Treatment::RenamedWithAccumulator,
        M::Div | M::Idiv if width > 2 => Treatment::Divide,
        M::Rdtsc | M::Rdtscp => Treatment::ReadTsc,
        M::Lea if width > 2 => Treatment::Lea,
        M::Bt | M::Bts | M::Btr | M::Btc => match instruction.op1_kind() {
            OpKind::Register if in_memory => (width > 2).then_some(Treatment::BitString)?,
            _ => Treatment::Renamed,
        },
        M::Shl | M::Shr | M::Sar | M::Rol | M::Ror | M::Shld | M::Shrd => {
            match shift_count(instruction) {
                Some(count) => (1..8 * width).contains(&count).then_some(Treatment::Renamed)?,
                None => (width > 2).then_some(Treatment::ShiftByCl)?,
            }
        }
        // SETcc and CMOVcc.
        _ if instruction.condition_code() != ConditionCode::None
            && matches!(instruction.op0_kind(), OpKind::Register | OpKind::Memory)
            && !instruction.op0_register().is_st() =>
        {
            Treatment::Renamed
        }
        _ => return None,
    })
}

fn stack_and_flow(instruction: &Instruction, mode: Mode) -> Option<Treatment> {
    let moves_one_slot = instruction.stack_pointer_increment().unsigned_abs() == mode.word() as u32;
    let popped = instruction.op0_register().full_register();
    Some(match instruction.code() {
        Code::Leaveq | Code::Leaved if mode.long == (instruction.code() == Code::Leaveq) => {
            Treatment::Leave
        }
        Code::Retnq | Code::Retnq_imm16 | Code::Retnd | Code::Retnd_imm16 => Treatment::Return,
        Code::Jmp_rm32 | Code::Jmp_rm64 => Treatment::Jump,
        code if code.is_jmp_short_or_near() => Treatment::Jump,
        code if code.is_jcc_short_or_near() => Treatment::Branch,
        Code::Cli if !mode.user => Treatment::Cli,
        Code::Sti if !mode.user => Treatment::Sti,
        _ if !moves_one_slot => return None,
        code if code.is_call_near() || code.is_call_near_indirect() => Treatment::Call,
        Code::Pushfd | Code::Pushfq => Treatment::PushFlags,
        _ => match instruction.mnemonic() {
            M::Push => Treatment::Push,
            M::Pop if !matches!(popped, Register::None | Register::RSP) => Treatment::Pop,
            _ => return None,
        },
    })
}

fn vector(instruction: &Instruction, mode: Mode) -> Option<Treatment> {
    use iced_x86::CpuidFeature::*;
    let is_named = |feature| {
        matches!(feature, SSE | SSE2 | SSE3 | SSSE3 | SSE4_1 | SSE4_2 | AVX | AVX2 | FMA | F16C)
            || matches!(feature, AES | VAES | PCLMULQDQ | VPCLMULQDQ | SHA | GFNI | AVX_VNNI)
    };
    // These convert to or from MMX, and so touch the x87.
    let converts = matches!(instruction.mnemonic(), M::Cvtpi2ps | M::Cvtpi2pd);
    // The host would clear eight registers more than 32-bit code has.
    let clears_all = instruction.mnemonic() == M::Vzeroupper && !mode.long;
    let named = instruction.cpuid_features().iter().copied().all(is_named);
    (named && !converts && !clears_all)
        .then(|| insn::vector_needs(instruction).map(Treatment::Vector))?
}

fn x87_and_controls(instruction: &Instruction, bytes: &[u8]) -> Option<Treatment> {
    let opcode = match instruction.mnemonic() {
        M::Fnstcw | M::Stmxcsr => return Some(Treatment::StoreControl { avx: false }),
        M::Vstmxcsr => return Some(Treatment::StoreControl { avx: true }),
        M::Wait | M::Fnstsw | M::Fldcw => None,
        _ => Some(insn::stack_opcode(instruction, bytes)?),
    };
    Some(Treatment::X87 { opcode })
}

/// The instructions that 32-bit code often has amid those of the x87, and that never touch it.
pub fn is_brief(instruction: &Instruction) -> bool {
    instruction.is_string_instruction() || matches!(instruction.mnemonic(), M::Sahf | M::Cld)
}

/// Rewrites an instruction in the form that takes any register, that 64-bit code has, and whose
/// store is ordered like any other. Prefixes that mean nothing to it go.
#[rustfmt::skip]
pub fn make_general(instruction: &mut Instruction) {
    use Code::*;
    instruction.set_has_repe_prefix(false);
    instruction.set_has_repne_prefix(false);
    let widen = |instruction: &mut Instruction, code, to, from| {
        instruction.set_code(code);
        instruction.set_op0_register(to);
        instruction.set_op1_register(from);
    };
    let code = match instruction.code() {
        Cbw => return widen(instruction, Movsx_r16_rm8, Register::AX, Register::AL),
        Cwde => return widen(instruction, Movsx_r32_rm16, Register::EAX, Register::AX),
        Cdqe => return widen(instruction, Movsxd_r64_rm32, Register::RAX, Register::EAX),
        Add_AL_imm8 => Add_rm8_imm8, Add_AX_imm16 => Add_rm16_imm16, Add_EAX_imm32 => Add_rm32_imm32, Add_RAX_imm32 => Add_rm64_imm32,
        Adc_AL_imm8 => Adc_rm8_imm8, Adc_AX_imm16 => Adc_rm16_imm16, Adc_EAX_imm32 => Adc_rm32_imm32, Adc_RAX_imm32 => Adc_rm64_imm32,
        Sub_AL_imm8 => Sub_rm8_imm8, Sub_AX_imm16 => Sub_rm16_imm16, Sub_EAX_imm32 => Sub_rm32_imm32, Sub_RAX_imm32 => Sub_rm64_imm32,
        Sbb_AL_imm8 => Sbb_rm8_imm8, Sbb_AX_imm16 => Sbb_rm16_imm16, Sbb_EAX_imm32 => Sbb_rm32_imm32, Sbb_RAX_imm32 => Sbb_rm64_imm32,
        Cmp_AL_imm8 => Cmp_rm8_imm8, Cmp_AX_imm16 => Cmp_rm16_imm16, Cmp_EAX_imm32 => Cmp_rm32_imm32, Cmp_RAX_imm32 => Cmp_rm64_imm32,
        And_AL_imm8 => And_rm8_imm8, And_AX_imm16 => And_rm16_imm16, And_EAX_imm32 => And_rm32_imm32, And_RAX_imm32 => And_rm64_imm32,
        Or_AL_imm8 => Or_rm8_imm8, Or_AX_imm16 => Or_rm16_imm16, Or_EAX_imm32 => Or_rm32_imm32, Or_RAX_imm32 => Or_rm64_imm32,
        Xor_AL_imm8 => Xor_rm8_imm8, Xor_AX_imm16 => Xor_rm16_imm16, Xor_EAX_imm32 => Xor_rm32_imm32, Xor_RAX_imm32 => Xor_rm64_imm32,
        Test_AL_imm8 | Test_rm8_imm8_F6r1 => Test_rm8_imm8, Test_AX_imm16 | Test_rm16_imm16_F7r1 => Test_rm16_imm16,
        Test_EAX_imm32 | Test_rm32_imm32_F7r1 => Test_rm32_imm32, Test_RAX_imm32 | Test_rm64_imm32_F7r1 => Test_rm64_imm32,
        Xchg_r16_AX => Xchg_rm16_r16, Xchg_r32_EAX => Xchg_rm32_r32, Xchg_r64_RAX => Xchg_rm64_r64,
        Inc_r16 => Inc_rm16, Inc_r32 => Inc_rm32, Dec_r16 => Dec_rm16, Dec_r32 => Dec_rm32,
        Mov_AL_moffs8 => Mov_r8_rm8, Mov_AX_moffs16 => Mov_r16_rm16, Mov_EAX_moffs32 => Mov_r32_rm32, Mov_RAX_moffs64 => Mov_r64_rm64,
        Mov_moffs8_AL => Mov_rm8_r8, Mov_moffs16_AX => Mov_rm16_r16, Mov_moffs32_EAX => Mov_rm32_r32, Mov_moffs64_RAX => Mov_rm64_r64,
        Movnti_m32_r32 => Mov_rm32_r32, Movnti_m64_r64 => Mov_rm64_r64,
        Movntps_m128_xmm | Movntpd_m128_xmm | Movntdq_m128_xmm => Movdqa_xmmm128_xmm,
        VEX_Vmovntps_m128_xmm | VEX_Vmovntpd_m128_xmm | VEX_Vmovntdq_m128_xmm => VEX_Vmovdqa_xmmm128_xmm,
        VEX_Vmovntps_m256_ymm | VEX_Vmovntpd_m256_ymm | VEX_Vmovntdq_m256_ymm => VEX_Vmovdqa_ymmm256_ymm,
        code => code,
    };
    instruction.set_code(code);
}
