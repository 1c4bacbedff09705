//! The types in which gdbstub passes registers. Their meaning is the layout's.

use std::num::NonZeroUsize;

use gdbstub::arch::{self, RegId};

/// Either width of x86. The target description says which.
pub enum X86 {}

impl arch::Arch for X86 {
    type Usize = u64;
    type Registers = Image;
    type BreakpointKind = usize;
    type RegId = Number;
}

/// All registers, one after the other.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Image(pub Vec<u8>);

impl arch::Registers for Image {
    type ProgramCounter = u64;

    fn pc(&self) -> u64 {
        unreachable!("gdbstub does not ask for the program counter")
    }

    fn gdb_serialize(&self, write_byte: impl FnMut(Option<u8>)) {
        self.0.iter().copied().map(Some).for_each(write_byte);
    }

    fn gdb_deserialize(&mut self, bytes: &[u8]) -> Result<(), ()> {
        self.0 = bytes.into();
        Ok(())
    }
}

/// A register's place in the layout.
#[derive(Debug)]
pub struct Number(pub usize);

impl RegId for Number {
    fn from_raw_id(id: usize) -> Option<(Self, Option<NonZeroUsize>)> {
        Some((Self(id), None))
    }
}
