//! The registers that gdb sees: their description, order and values.

use std::fmt::Write;

use super::Arch;
use crate::asf::Checkpoint;
use crate::x86::Linear;
use crate::x86::bits::rflags;
use crate::x86::segment::Sreg;
use crate::x86::state::CpuState;
use crate::x86::xsave::MXCSR_MASK;

/// The types that gdb expects a description to define, each in the feature that uses it.
const EFLAGS_TYPE: &str = r#"<flags id="eflags" size="4">
<field name="CF" start="0" end="0"/><field name="PF" start="2" end="2"/>
<field name="AF" start="4" end="4"/><field name="ZF" start="6" end="6"/>
<field name="SF" start="7" end="7"/><field name="TF" start="8" end="8"/>
<field name="IF" start="9" end="9"/><field name="DF" start="10" end="10"/>
<field name="OF" start="11" end="11"/><field name="NT" start="14" end="14"/>
<field name="RF" start="16" end="16"/><field name="AC" start="18" end="18"/>
<field name="ID" start="21" end="21"/></flags>"#;
const XMM_TYPE: &str = r#"<vector id="f4" type="ieee_single" count="4"/>
<vector id="d2" type="ieee_double" count="2"/><vector id="b16" type="int8" count="16"/>
<vector id="w8" type="int16" count="8"/><vector id="l4" type="int32" count="4"/>
<vector id="q2" type="int64" count="2"/><union id="vec128">
<field name="v4_float" type="f4"/><field name="v2_double" type="d2"/>
<field name="v16_int8" type="b16"/><field name="v8_int16" type="w8"/>
<field name="v4_int32" type="l4"/><field name="v2_int64" type="q2"/>
<field name="uint128" type="uint128"/></union>"#;

/// All that gdb can know of a vCPU's registers.
pub struct Registers {
    pub cpu: CpuState,
    pub nesting: usize,
    /// Zero outside a region.
    pub checkpoint: Checkpoint,
    /// Where this vCPU's last aborted region had got to.
    pub abort_ip: u64,
}

type Getter = Box<dyn Fn(&Registers) -> u128>;
/// Gives `None` for a value that the CPU cannot hold.
type Setter = Box<dyn Fn(&mut CpuState, u128) -> Option<()>>;

struct Register {
    size: usize,
    get: Getter,
    set: Option<Setter>,
}

/// The registers of one architecture, in the order of their description.
#[derive(Default)]
pub struct Layout {
    registers: Vec<Register>,
    features: String,
    architecture: &'static str,
    word: usize,
}

fn store<T>(to: &mut T, value: T) -> Option<()> {
    *to = value;
    Some(())
}

fn store_address(to: &mut u64, value: u128) -> Option<()> {
    store(to, Some(value as u64).filter(|&address| Linear(address).is_canonical())?)
}

impl Layout {
    /// gdb follows a Linux program's libraries only if the target has `orig_rax`.
    pub fn new(arch: Arch, linux_program: bool) -> Self {
        let (architecture, word) =
            if arch == Arch::I386 { ("i386", 4) } else { ("i386:x86-64", 8) };
        let mut layout = Self { architecture, word, ..Self::default() };
        layout.feature("org.gnu.gdb.i386.core", EFLAGS_TYPE, |layout| {
            layout.general();
            layout.x87();
        });
        layout.vectors();
        if linux_program {
            layout.feature("org.gnu.gdb.i386.linux", "", |layout| {
                let name = if word == 4 { "orig_eax" } else { "orig_rax" };
                layout.add(name, word, "int", |_| u128::MAX).set(|_, _| Some(()));
            });
        }
        // gdb's own name for them makes it fail an assertion on i386.
        let bases = if word == 4 { "asfvm.segments" } else { "org.gnu.gdb.i386.segments" };
        layout.feature(bases, "", |layout| {
            for (name, sreg) in [("fs_base", Sreg::Fs), ("gs_base", Sreg::Gs)] {
                layout
                    .add(name, word, "int", move |r| r.cpu.sys[sreg].base.into())
                    .set(move |cpu, value| store_address(&mut cpu.sys[sreg].base, value));
            }
        });
        layout.feature("asfvm.system", "", Self::system);
        layout.feature("asfvm.asf", "", Self::asf);
        layout
    }

    fn general(&mut self) {
        let (word, prefix) = (self.word, if self.word == 4 { 'e' } else { 'r' });
        let mut order = [("ax", 0), ("cx", 1), ("dx", 2), ("bx", 3)].to_vec();
        if word == 4 {
            order.extend([("sp", 4), ("bp", 5), ("si", 6), ("di", 7)]);
        } else {
            order[1..].rotate_right(1);
            order.extend([("si", 6), ("di", 7), ("bp", 5), ("sp", 4)]);
            order.extend(["8", "9", "10", "11", "12", "13", "14", "15"].into_iter().zip(8..));
        }
        for (name, index) in order {
            let kind = if matches!(name, "sp" | "bp") { "data_ptr" } else { "int" };
            self.add(&format!("{prefix}{name}"), word, kind, move |r| r.cpu.gpr[index].into())
                .set(move |cpu, value| store(&mut cpu.gpr[index], value as u64));
        }
        self.add(&format!("{prefix}ip"), word, "code_ptr", |r| r.cpu.rip.into())
            .set(|cpu, value| store_address(&mut cpu.rip, value));
        self.add("eflags", 4, "eflags", |r| r.cpu.rflags.into())
            .set(|cpu, value| store(&mut cpu.rflags, value as u64 & !rflags::VM));
        use Sreg::*;
        for (name, sreg) in [("cs", Cs), ("ss", Ss), ("ds", Ds), ("es", Es), ("fs", Fs), ("gs", Gs)]
        {
            self.add(name, 4, "int", move |r| r.cpu.sys[sreg].selector.into());
        }
    }

    fn x87(&mut self) {
        for n in 0..8 {
            self.add(&format!("st{n}"), 10, "i387_ext", move |r| r.cpu.fpu.st(n))
                .set(move |cpu, value| store(&mut cpu.fpu.x87[cpu.fpu.physical(n)], value));
        }
        self.add("fctrl", 4, "int", |r| r.cpu.fpu.control.into()).set(|cpu, value| {
            cpu.fpu.set_control_and_status(value as u16, cpu.fpu.status);
            Some(())
        });
        self.add("fstat", 4, "int", |r| r.cpu.fpu.status.into()).set(|cpu, value| {
            cpu.fpu.set_control_and_status(cpu.fpu.control, value as u16);
            Some(())
        });
        self.add("ftag", 4, "int", |r| r.cpu.fpu.tag_word().into()).set(|cpu, value| {
            cpu.fpu.set_tag_word(value as u16);
            Some(())
        });
        // As in FXSAVE's 64-bit image, the upper half of a pointer stands in for its selector.
        type Pointer = fn(&mut CpuState) -> &mut u64;
        let pointers: [(_, Pointer); 2] =
            [("fi", |cpu| &mut cpu.fpu.last_ip), ("fo", |cpu| &mut cpu.fpu.last_operand)];
        for (prefix, pointer) in pointers {
            for (half, shift) in [("seg", 32), ("off", 0)] {
                let get = move |r: &Registers| (*pointer(&mut r.cpu.clone()) >> shift).into();
                self.add(&format!("{prefix}{half}"), 4, "int", get).set(move |cpu, value| {
                    let kept = *pointer(cpu) & !(0xFFFF_FFFF << shift);
                    store(pointer(cpu), kept | (value as u64) << shift)
                });
            }
        }
        self.add("fop", 4, "int", |r| r.cpu.fpu.last_opcode.into())
            .set(|cpu, value| store(&mut cpu.fpu.last_opcode, value as u16 & 0x7FF));
    }

    fn vectors(&mut self) {
        let halves = |layout: &mut Self, name: fn(usize) -> String, kind, half: usize| {
            for n in 0..2 * layout.word {
                let get =
                    move |r: &Registers| u128::from_le_bytes(r.cpu.fpu.ymm[n].as_chunks().0[half]);
                layout.add(&name(n), 16, kind, get).set(move |cpu, value| {
                    store(&mut cpu.fpu.ymm[n].as_chunks_mut().0[half], value.to_le_bytes())
                });
            }
        };
        self.feature("org.gnu.gdb.i386.sse", XMM_TYPE, |layout| {
            halves(layout, |n| format!("xmm{n}"), "vec128", 0);
            layout.add("mxcsr", 4, "int", |r| r.cpu.fpu.mxcsr.into()).set(|cpu, value| {
                store(&mut cpu.fpu.mxcsr, Some(value as u32).filter(|new| new & !MXCSR_MASK == 0)?)
            });
        });
        self.feature("org.gnu.gdb.i386.avx", "", |layout| {
            halves(layout, |n| format!("ymm{n}h"), "uint128", 1);
        });
    }

    /// Those that set the CPU's mode are read-only: most of their values would be inconsistent.
    fn system(&mut self) {
        let word = self.word;
        self.add("k_gs_base", word, "int", |r| r.cpu.sys.msrs.kernel_gs_base.into())
            .set(|cpu, value| store_address(&mut cpu.sys.msrs.kernel_gs_base, value));
        self.add("cr0", word, "int", |r| r.cpu.sys.cr0.into());
        self.add("cr2", word, "int", |r| r.cpu.sys.cr2.into())
            .set(|cpu, value| store(&mut cpu.sys.cr2, value as u64));
        self.add("cr3", word, "int", |r| r.cpu.sys.cr3.into());
        self.add("cr4", word, "int", |r| r.cpu.sys.cr4.into());
        self.add("efer", word, "int", |r| r.cpu.sys.efer.into());
        self.add("xcr0", word, "int", |r| r.cpu.sys.xcr0.into());
        self.add("gdt_base", word, "data_ptr", |r| r.cpu.sys.gdtr.base.into());
        self.add("idt_base", word, "data_ptr", |r| r.cpu.sys.idtr.base.into());
        self.add("lstar", word, "code_ptr", |r| r.cpu.sys.msrs.lstar.into());
        self.add("debugctl", word, "int", |r| r.cpu.sys.msrs.debug_ctl.into());
    }

    fn asf(&mut self) {
        let word = self.word;
        self.add("asf_cfg", word, "int", |r| r.cpu.sys.msrs.asf_fault.into()).set(|cpu, value| {
            store(&mut cpu.sys.msrs.asf_fault, (value <= 1).then_some(value == 1)?)
        });
        self.add("asf_exception_ip", word, "code_ptr", |r| r.cpu.sys.msrs.asf_exception_ip.into())
            .set(|cpu, value| store(&mut cpu.sys.msrs.asf_exception_ip, value as u64));
        self.add("asf_nesting", 4, "int", |r| r.nesting as u128);
        self.add("asf_checkpoint_ip", word, "code_ptr", |r| r.checkpoint.rip.into());
        self.add("asf_checkpoint_sp", word, "data_ptr", |r| r.checkpoint.rsp.into());
        // gdb puts every register back after it has called a function, which may have aborted.
        self.add("asf_abort_ip", word, "code_ptr", |r| r.abort_ip.into()).set(|_, _| Some(()));
    }

    fn feature(&mut self, name: &str, types: &str, registers: impl FnOnce(&mut Self)) {
        _ = write!(self.features, r#"<feature name="{name}">{types}"#);
        registers(self);
        self.features += "</feature>";
    }

    fn add(
        &mut self,
        name: &str,
        size: usize,
        kind: &str,
        get: impl Fn(&Registers) -> u128 + 'static,
    ) -> &mut Register {
        let bits = 8 * size;
        _ = write!(self.features, r#"<reg name="{name}" bitsize="{bits}" type="{kind}"/>"#);
        self.registers.push_mut(Register { size, get: Box::new(get), set: None })
    }

    /// The target description, in gdb's XML.
    pub fn describe(&self) -> String {
        let Self { architecture, features, .. } = self;
        format!(
            r#"<target version="1.0"><architecture>{architecture}</architecture>{features}</target>"#
        )
    }

    pub fn read(&self, from: &Registers, number: usize) -> Option<Vec<u8>> {
        let register = self.registers.get(number)?;
        Some((register.get)(from).to_le_bytes()[..register.size].into())
    }

    pub fn read_all(&self, from: &Registers) -> Vec<u8> {
        (0..).map_while(|number| self.read(from, number)).flatten().collect()
    }

    /// Any register takes the value that it has.
    pub fn write(&self, to: &mut Registers, number: usize, value: &[u8]) -> Option<()> {
        if self.read(to, number)? == value {
            return Some(());
        }
        let register =
            self.registers.get(number).filter(|register| register.size == value.len())?;
        let value = value.iter().rfold(0, |value, &byte| value << 8 | u128::from(byte));
        register.set.as_ref()?(&mut to.cpu, value)
    }

    pub fn write_all(&self, to: &mut Registers, mut values: &[u8]) -> Option<()> {
        for (number, register) in self.registers.iter().enumerate() {
            self.write(to, number, values.split_off(..register.size)?)?;
        }
        Some(())
    }
}

impl Register {
    fn set(&mut self, set: impl Fn(&mut CpuState, u128) -> Option<()> + 'static) {
        self.set = Some(Box::new(set));
    }
}
