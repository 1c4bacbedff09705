//! Caching types, from the MTRRs and the PAT (APM 2, 7.7 and 7.8).
//!
//! Nothing is cached here; the types matter because ASF protects write-back memory only.

use serde::{Deserialize, Serialize};

use crate::memory::GuestAddress;

const WRITE_BACK: u8 = 6;
const FIXED_ENABLED: u64 = 1 << 10;
const ENABLED: u64 = 1 << 11;
const RANGE_VALID: u64 = 1 << 11;

/// The PAT after reset.
pub const DEFAULT_PAT: u64 = 0x0007_0406_0007_0406;
/// MTRRcap: eight variable ranges, the fixed ranges, and write combining.
pub const CAPABILITIES: u64 = 0x508;

/// The memory-type range registers.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Mtrrs {
    default: u64,
    fixed: [u64; 11],
    /// Base and mask, in turn.
    variable: [u64; 16],
}

impl Default for Mtrrs {
    /// As firmware would leave them: enabled, with everything write-back.
    fn default() -> Self {
        Self {
            default: ENABLED | FIXED_ENABLED | u64::from(WRITE_BACK),
            fixed: [0x0606_0606_0606_0606; 11],
            variable: [0; 16],
        }
    }
}

fn is_mtrr_type(value: u8) -> bool {
    matches!(value, 0 | 1 | 4..=6)
}

/// Whether each entry of a PAT names a type.
pub fn is_valid_pat(value: u64) -> bool {
    value.to_le_bytes().into_iter().all(|entry| is_mtrr_type(entry) || entry == 7)
}

fn fixed_index(msr: u32) -> Option<usize> {
    match msr {
        0x250 => Some(0),
        0x258 | 0x259 => Some(msr as usize - 0x258 + 1),
        0x268..=0x26F => Some(msr as usize - 0x268 + 3),
        _ => None,
    }
}

impl Mtrrs {
    pub fn read(&self, msr: u32) -> Option<u64> {
        match msr {
            0x200..=0x20F => Some(self.variable[msr as usize - 0x200]),
            0x2FF => Some(self.default),
            _ => fixed_index(msr).map(|index| self.fixed[index]),
        }
    }

    /// Returns whether `msr` is an MTRR and `value` is valid for it.
    pub fn write(&mut self, msr: u32, value: u64, physical_mask: u64) -> bool {
        let only = |bits: u64| value & !bits == 0;
        let frame = physical_mask & !0xFFF;
        let (register, valid) = match msr {
            0x200..=0x20F => {
                let valid = if msr & 1 == 0 {
                    only(frame | 0xFF) && is_mtrr_type(value as u8)
                } else {
                    only(frame | RANGE_VALID)
                };
                (&mut self.variable[msr as usize - 0x200], valid)
            }
            0x2FF => (
                &mut self.default,
                only(ENABLED | FIXED_ENABLED | 0xFF) && is_mtrr_type(value as u8),
            ),
            _ => match fixed_index(msr) {
                Some(index) => {
                    (&mut self.fixed[index], value.to_le_bytes().into_iter().all(is_mtrr_type))
                }
                None => return false,
            },
        };
        if valid {
            *register = value;
        }
        valid
    }

    /// Whether `address`, mapped through entry `pat_index` of `pat`, is write-back memory.
    pub fn is_write_back(
        &self,
        GuestAddress(address): GuestAddress,
        pat: u64,
        pat_index: u8,
    ) -> bool {
        if (pat >> (8 * pat_index)) as u8 != WRITE_BACK || self.default & ENABLED == 0 {
            return false;
        }
        if address < 0x10_0000 && self.default & FIXED_ENABLED != 0 {
            let range = match address {
                0..0x8_0000 => address >> 16,
                0x8_0000..0xC_0000 => 8 + ((address - 0x8_0000) >> 14),
                _ => 24 + ((address - 0xC_0000) >> 12),
            } as usize;
            return self.fixed[range / 8].to_le_bytes()[range % 8] == WRITE_BACK;
        }
        // Where ranges overlap, any other type prevails over write-back.
        self.variable
            .chunks(2)
            .filter(|range| {
                range[1] & RANGE_VALID != 0 && (address ^ range[0]) & range[1] & !0xFFF == 0
            })
            .map(|range| range[0] as u8)
            .min()
            .unwrap_or(self.default as u8)
            == WRITE_BACK
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MASK: u64 = (1 << 40) - 1;

    #[test]
    fn pat_and_each_kind_of_range_can_deny_write_back() {
        let mut mtrrs = Mtrrs::default();
        assert!(mtrrs.write(0x200, 0x20_0000, MASK));
        assert!(mtrrs.write(0x201, MASK & !0xFFF | RANGE_VALID, MASK));
        assert!(mtrrs.write(0x258, 0x0606_0606_0606_0406, MASK));
        let write_back =
            |address, index| mtrrs.is_write_back(GuestAddress(address), DEFAULT_PAT, index);
        assert!(write_back(0x20_1000, 0) && write_back(0x8_0000, 0) && write_back(0x8_8000, 4));
        assert!(!write_back(0x20_1000, 1) && !write_back(0x20_0FC0, 0) && !write_back(0x8_4000, 0));
    }

    #[test]
    fn undefined_types_are_refused() {
        assert!(!Mtrrs::default().write(0x2FF, ENABLED | 2, MASK));
        assert!(!is_valid_pat(DEFAULT_PAT | 3 << 24));
    }
}
