//! The few host instructions that surround the guest's own. There are several for each of those,
//! so they are encoded here, at a tenth of the cost of a general encoder.

use iced_x86::{Encoder, Instruction};

/// A general register of the host, by its number.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Reg(pub u8);

#[derive(Clone, Copy, Debug)]
pub struct Mem {
    pub base: Option<Reg>,
    /// With its shift.
    pub index: Option<(Reg, u8)>,
    pub displacement: i32,
}

impl Reg {
    pub fn plus(self, displacement: i32) -> Mem {
        Mem { base: Some(self), index: None, displacement }
    }
}

impl Mem {
    #[must_use]
    pub fn indexed(self, index: Reg, shift: u8) -> Self {
        Self { index: Some((index, shift)), ..self }
    }
}

/// A register or memory.
#[derive(Clone, Copy)]
pub enum Rm {
    Reg(Reg),
    Mem(Mem),
}

impl From<Reg> for Rm {
    fn from(register: Reg) -> Self {
        Self::Reg(register)
    }
}

impl From<Mem> for Rm {
    fn from(memory: Mem) -> Self {
        Self::Mem(memory)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Size {
    Dword,
    Qword,
}

impl Size {
    pub fn of(bytes: usize) -> Self {
        if bytes == 8 { Self::Qword } else { Self::Dword }
    }

    pub fn bytes(self) -> i32 {
        if self == Self::Qword { 8 } else { 4 }
    }
}

#[derive(Clone, Copy)]
pub enum Alu {
    Add = 0,
    Or = 1,
    Sbb = 3,
    And = 4,
    Sub = 5,
    Xor = 6,
    Cmp = 7,
}

#[derive(Clone, Copy)]
pub enum Shift {
    Left = 4,
    Right = 5,
    RightSigned = 7,
}

/// Conditions, by their encoding.
pub mod when {
    pub const OVERFLOW: u8 = 0;
    pub const BELOW: u8 = 2;
    pub const NOT_BELOW: u8 = 3;
    pub const EQUAL: u8 = 4;
    pub const NOT_EQUAL: u8 = 5;
    pub const NOT_ABOVE: u8 = 6;
    pub const ABOVE: u8 = 7;
    pub const LESS: u8 = 12;
}

/// Where in the code memory the distance of a jump is.
#[derive(Clone, Copy, Debug)]
pub struct Jump(pub u32);

impl Jump {
    /// The bytes that make it lead to `target`.
    pub fn distance_to(self, target: u32) -> [u8; 4] {
        target.wrapping_sub(self.0 + 4).to_le_bytes()
    }
}

pub const JMP: u8 = 0xE9;

pub struct Assembler {
    bytes: Vec<u8>,
    /// Where in the code memory the bytes will go.
    origin: u32,
    encoder: Encoder,
}

impl Assembler {
    pub fn new() -> Self {
        Self { bytes: Vec::new(), origin: 0, encoder: Encoder::new(64) }
    }

    pub fn begin(&mut self, origin: u32) {
        self.bytes.clear();
        self.origin = origin;
    }

    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    pub fn here(&self) -> u32 {
        self.origin + self.bytes.len() as u32
    }

    /// Encodes an instruction from its fields. Returns whether 64-bit code has it.
    pub fn encode(&mut self, instruction: &Instruction) -> bool {
        self.encoder.set_buffer(std::mem::take(&mut self.bytes));
        let encoded = self.encoder.encode(instruction, 0).is_ok();
        self.bytes = self.encoder.take_buffer();
        encoded
    }

    /// The R, X and B bits of a REX prefix.
    fn extensions(reg: u8, rm: Rm) -> u8 {
        let (index, base) = match rm {
            Rm::Reg(Reg(number)) => (0, number),
            Rm::Mem(Mem { base, index, .. }) => {
                (index.map_or(0, |(index, _)| index.0), base.map_or(0, |base| base.0))
            }
        };
        reg >> 3 << 2 | index >> 3 << 1 | base >> 3
    }

    fn mod_rm(&mut self, reg: u8, rm: Rm) {
        let reg = (reg & 7) << 3;
        let Mem { base, index, displacement } = match rm {
            Rm::Reg(Reg(number)) => return self.bytes.push(0xC0 | reg | number & 7),
            Rm::Mem(memory) => memory,
        };
        let low = base.map_or(5, |base| base.0 & 7);
        let (mode, len) = match displacement {
            _ if base.is_none() => (0, 4),
            0 if low != 5 => (0, 0),
            -128..128 => (0x40, 1),
            _ => (0x80, 4),
        };
        if index.is_some() || base.is_none() || low == 4 {
            let (index, shift) = index.map_or((4, 0), |(index, shift)| (index.0 & 7, shift));
            self.bytes.extend([mode | reg | 4, shift << 6 | index << 3 | low]);
        } else {
            self.bytes.push(mode | reg | low);
        }
        match len {
            1 => self.bytes.push(displacement as u8),
            4 => self.bytes.extend(displacement.to_le_bytes()),
            _ => {}
        }
    }

    /// Byte registers 4 to 7 are AH to BH, as long as no other operand is one of R8 to R15.
    fn op<const N: usize>(&mut self, size: Size, opcode: [u8; N], reg: u8, rm: impl Into<Rm>) {
        let rm = rm.into();
        let rex = u8::from(size == Size::Qword) << 3 | Self::extensions(reg, rm);
        if rex != 0 {
            self.bytes.push(0x40 | rex);
        }
        self.bytes.extend(opcode);
        self.mod_rm(reg, rm);
    }

    pub fn mov(&mut self, size: Size, to: Reg, from: impl Into<Rm>) {
        self.op(size, [0x8B], to.0, from);
    }

    pub fn store(&mut self, size: Size, to: Mem, from: Reg) {
        self.op(size, [0x89], from.0, to);
    }

    pub fn store_immediate(&mut self, size: Size, to: Mem, value: i32) {
        self.op(size, [0xC7], 0, to);
        self.bytes.extend(value.to_le_bytes());
    }

    pub fn store_byte(&mut self, to: Mem, value: u8) {
        self.op(Size::Dword, [0xC6], 0, to);
        self.bytes.push(value);
    }

    pub fn store_word(&mut self, to: Mem, from: Reg) {
        self.bytes.push(0x66);
        self.store(Size::Dword, to, from);
    }

    pub fn zero_extend_word(&mut self, to: Reg, from: Mem) {
        self.op(Size::Dword, [0x0F, 0xB7], to.0, from);
    }

    pub fn mov_immediate(&mut self, to: Reg, value: u32) {
        if to.0 >= 8 {
            self.bytes.push(0x41);
        }
        self.bytes.push(0xB8 | to.0 & 7);
        self.bytes.extend(value.to_le_bytes());
    }

    pub fn zero_extend_byte(&mut self, to: Reg, from: Reg) {
        self.op(Size::Dword, [0x0F, 0xB6], to.0, from);
    }

    pub fn sign_extend_dword(&mut self, to: Reg, from: Reg) {
        self.op(Size::Qword, [0x63], to.0, from);
    }

    pub fn exchange(&mut self, one: Reg, other: Reg) {
        self.op(Size::Qword, [0x87], one.0, other);
    }

    pub fn lea(&mut self, size: Size, to: Reg, address: Mem) {
        self.op(size, [0x8D], to.0, address);
    }

    pub fn alu(&mut self, alu: Alu, size: Size, to: Reg, from: impl Into<Rm>) {
        self.op(size, [(alu as u8) << 3 | 3], to.0, from);
    }

    pub fn alu_immediate(&mut self, alu: Alu, size: Size, to: impl Into<Rm>, value: i32) {
        if let Ok(value) = i8::try_from(value) {
            self.op(size, [0x83], alu as u8, to);
            self.bytes.push(value as u8);
        } else {
            self.op(size, [0x81], alu as u8, to);
            self.bytes.extend(value.to_le_bytes());
        }
    }

    pub fn and_bytes(&mut self, to: Reg, from: Reg) {
        self.op(Size::Dword, [0x22], to.0, from);
    }

    pub fn compare_byte(&mut self, with: impl Into<Rm>, value: u8) {
        self.op(Size::Dword, [0x80], Alu::Cmp as u8, with);
        self.bytes.push(value);
    }

    pub fn test_byte(&mut self, with: Reg, bits: u8) {
        self.op(Size::Dword, [0xF6], 0, with);
        self.bytes.push(bits);
    }

    pub fn shift(&mut self, shift: Shift, size: Size, register: Reg, count: u8) {
        self.op(size, [0xC1], shift as u8, register);
        self.bytes.push(count);
    }

    /// RORX, which leaves the flags alone.
    pub fn rotate_right(&mut self, to: Reg, from: Reg, count: u8) {
        self.bytes.extend([0xC4, !Self::extensions(to.0, from.into()) << 5 | 3, 0xFB, 0xF0]);
        self.mod_rm(to.0, from.into());
        self.bytes.push(count);
    }

    pub fn multiply(&mut self, to: Reg, from: Mem, factor: i32) {
        self.op(Size::Dword, [0x69], to.0, from);
        self.bytes.extend(factor.to_le_bytes());
    }

    pub fn complement_bit(&mut self, register: Reg, bit: u8) {
        self.op(Size::Qword, [0x0F, 0xBA], 7, register);
        self.bytes.push(bit);
    }

    pub fn not(&mut self, register: Reg) {
        self.op(Size::Qword, [0xF7], 2, register);
    }

    pub fn divide(&mut self, signed: bool, size: Size, divisor: Reg) {
        self.op(size, [0xF7], 6 + u8::from(signed), divisor);
    }

    pub fn set(&mut self, condition: u8, to: Reg) {
        self.op(Size::Dword, [0x0F, 0x90 | condition], 0, to);
    }

    pub fn lahf(&mut self) {
        self.bytes.push(0x9F);
    }

    pub fn sahf(&mut self) {
        self.bytes.push(0x9E);
    }

    pub fn push(&mut self, register: Reg) {
        if register.0 >= 8 {
            self.bytes.push(0x41);
        }
        self.bytes.push(0x50 | register.0 & 7);
    }

    /// Returns, and drops the word that was pushed before the call.
    pub fn ret_and_drop(&mut self) {
        self.bytes.extend([0xC2, 8, 0]);
    }

    /// A call that is yet to be aimed.
    pub fn call(&mut self) -> Jump {
        self.bytes.extend([0xE8, 0, 0, 0, 0]);
        Jump(self.here() - 4)
    }

    pub fn call_through(&mut self, pointer: Mem) {
        self.op(Size::Dword, [0xFF], 2, pointer);
    }

    pub fn jump_through(&mut self, pointer: Mem) {
        self.op(Size::Dword, [0xFF], 4, pointer);
    }

    /// A jump, always or on a condition, that is yet to be aimed.
    pub fn jump(&mut self, condition: Option<u8>) -> Jump {
        match condition {
            Some(condition) => self.bytes.extend([0x0F, 0x80 | condition]),
            None => self.bytes.push(JMP),
        }
        self.bytes.extend([0; 4]);
        Jump(self.here() - 4)
    }

    pub fn aim(&mut self, jump: Jump, target: u32) {
        let at = (jump.0 - self.origin) as usize;
        self.bytes[at..at + 4].copy_from_slice(&jump.distance_to(target));
    }
}
