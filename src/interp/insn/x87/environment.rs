//! The memory image of FNSTENV and FNSAVE, in its four formats (APM 2, 11.4.4).
//!
//! The selectors of the last instruction and operand are not kept, and read as zero.

use crate::x86::state::FpuState;
use crate::x86::xsave::number;

const FIELDS: usize = 7;
const REGISTER_BYTES: usize = 10;
const MAX_BYTES: usize = FIELDS * 4 + 8 * REGISTER_BYTES;
/// The unused upper half of a 32-bit field.
const RESERVED: u32 = 0xFFFF_0000;

#[derive(Clone, Copy)]
pub struct Format {
    /// The bytes in each field of the environment: the operand size, 2 or 4.
    pub field_bytes: usize,
    /// Real mode has linear addresses in place of selectors and offsets.
    pub real: bool,
}

impl Format {
    pub const HOST: Self = Self { field_bytes: 4, real: false };
}

/// The environment, followed by the registers from ST(0) on.
pub struct Image {
    bytes: [u8; MAX_BYTES],
    format: Format,
}

impl Image {
    pub fn blank(format: Format) -> Self {
        Self { bytes: [0; MAX_BYTES], format }
    }

    pub fn of(fpu: &FpuState, format: Format) -> Self {
        let (ip, operand, opcode) =
            (fpu.last_ip as u32, fpu.last_operand as u32, u32::from(fpu.last_opcode));
        let words =
            [fpu.control, fpu.status, fpu.tag_word()].map(|word| u32::from(word) | RESERVED);
        let pointers = match format {
            Format { real: true, .. } => {
                [ip | RESERVED, ip >> 16 << 12 | opcode, operand | RESERVED, operand >> 16 << 12]
            }
            Format { real: false, .. } => [ip, opcode << 16, operand, RESERVED],
        };
        let mut image = Self::blank(format);
        let (environment, registers) = image.bytes.split_at_mut(FIELDS * format.field_bytes);
        let fields = words.into_iter().chain(pointers);
        for (bytes, field) in environment.chunks_exact_mut(format.field_bytes).zip(fields) {
            bytes.copy_from_slice(&field.to_le_bytes()[..format.field_bytes]);
        }
        for (bytes, position) in registers.chunks_exact_mut(REGISTER_BYTES).zip(0..8) {
            bytes.copy_from_slice(&fpu.st(position).to_le_bytes()[..REGISTER_BYTES]);
        }
        image
    }

    pub fn bytes_mut(&mut self) -> &mut [u8] {
        &mut self.bytes
    }

    fn field(&self, index: usize) -> u32 {
        let size = self.format.field_bytes;
        number(&self.bytes[index * size..][..size]) as u32
    }

    /// Loads the control, status and tag words.
    pub fn load_words(&self, fpu: &mut FpuState) {
        fpu.set_control_and_status(self.field(0) as u16, self.field(1) as u16);
        fpu.set_tag_word(self.field(2) as u16);
    }

    pub fn load_pointers(&self, fpu: &mut FpuState) {
        let [ip, code, operand, data] = [3, 4, 5, 6].map(|index| self.field(index));
        let (ip, opcode, operand) = if self.format.real {
            (ip & 0xFFFF | code >> 12 << 16, code, operand & 0xFFFF | data >> 12 << 16)
        } else {
            (ip, code >> 16, operand)
        };
        (fpu.last_ip, fpu.last_operand) = (ip.into(), operand.into());
        fpu.last_opcode = opcode as u16 & 0x7FF;
    }

    /// The status word must have been loaded, since it says where the stack starts.
    pub fn load_registers(&self, fpu: &mut FpuState) {
        let registers = &self.bytes[FIELDS * self.format.field_bytes..];
        for (bytes, position) in registers.chunks_exact(REGISTER_BYTES).zip(0..8) {
            fpu.x87[fpu.physical(position)] = number(bytes);
        }
    }
}
