//! The table of the instructions that compute one result from up to three sources.

use iced_x86::Mnemonic;

use super::inputs::Inputs;
use super::pun::Vector;
use super::rescale::Float;
use super::shape::Shape;
use super::{crypto, float, integer, neural, shuffle};
use crate::interp::op::{Action, Op};

/// Which forms need a memory operand of 16 or 32 bytes to be aligned.
#[derive(Clone, Copy)]
pub enum Alignment {
    Always,
    Legacy,
    Never,
}

/// What the operands of an instruction do not tell about it.
#[derive(Clone, Copy)]
pub struct Style {
    pub alignment: Alignment,
    /// It heeds MXCSR, and raises exceptions.
    pub float: Option<Float>,
    /// An immediate takes the place of `b`.
    pub counts: bool,
    /// The result is the status flags.
    pub sets_flags: bool,
}

pub const PLAIN: Style =
    Style { alignment: Alignment::Legacy, float: None, counts: false, sets_flags: false };
pub const UNALIGNED: Style = Style { alignment: Alignment::Never, ..PLAIN };

pub type Kernel = fn(&Inputs) -> Vector;

/// A row as a type, so that its kernel is inlined into quick bodies.
pub trait Inlined {
    const STYLE: Style;

    fn kernel(x: &Inputs) -> Vector;
}

/// An instruction in its MMX, SSE and VEX forms.
pub struct Row {
    pub mnemonics: &'static [Mnemonic],
    pub style: Style,
    pub kernel: Kernel,
    /// The action for the forms that are worth a body of their own.
    pub quick: fn(Shape, &Op) -> Option<Action>,
}

/// Defines `ROWS`. Each group names its forms in `quick` and its [`Style`]; each line has the
/// mnemonics, and their result as an expression of the [`Inputs`] `$x`.
macro_rules! rows {
    ($x:ident; $($quick:ident($style:expr) { $($($mnemonic:ident)+ => $result:expr;)* })*) => {
        pub const ROWS: &[super::table::Row] = &[$($({
            use super::table::{Inlined, Row, Style};
            struct This;
            impl Inlined for This {
                const STYLE: Style = $style;

                #[inline(always)]
                fn kernel($x: &Inputs) -> Vector {
                    $result
                }
            }
            Row {
                mnemonics: &[$(iced_x86::Mnemonic::$mnemonic),+],
                style: This::STYLE,
                kernel: This::kernel,
                quick: super::quick::$quick::<This>,
            }
        },)*)*];
    };
}

/// More than the number of any mnemonic in the table.
const MNEMONICS: usize = 2048;

static BY_MNEMONIC: [Option<&Row>; MNEMONICS] = {
    let mut index = [None; MNEMONICS];
    let mut tables: &[&[Row]] =
        &[integer::ROWS, float::ROWS, shuffle::ROWS, crypto::ROWS, neural::ROWS];
    while let [rows, other_tables @ ..] = tables {
        let mut rows = *rows;
        while let [row, other_rows @ ..] = rows {
            let mut mnemonics = row.mnemonics;
            while let [mnemonic, others @ ..] = mnemonics {
                assert!(
                    index[*mnemonic as usize].replace(row).is_none(),
                    "a mnemonic has two rows"
                );
                mnemonics = others;
            }
            rows = other_rows;
        }
        tables = other_tables;
    }
    index
};

#[inline]
pub fn find(mnemonic: u16) -> Option<&'static Row> {
    *BY_MNEMONIC.get(usize::from(mnemonic))?
}

/// The row of a mnemonic that is known to have one.
#[inline]
pub fn row(mnemonic: u16) -> &'static Row {
    find(mnemonic).expect("the instruction is in the table")
}
