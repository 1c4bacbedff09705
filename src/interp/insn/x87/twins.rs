//! The host's twin of each x87 instruction that works on the register stack.

use std::arch::naked_asm;

use iced_x86::Code;

/// Bytes from the code for ST(i) to that for ST(i + 1).
const STRIDE: usize = 4;

/// An instruction that the host can execute.
#[derive(Clone, Copy)]
pub struct Twin(pub u8);

impl Twin {
    pub fn of(code: Code) -> Option<Self> {
        TWINS.iter().position(|(codes, _)| codes.contains(&code)).map(|row| Self(row as u8))
    }

    /// Code that executes the instruction and returns. Its operand is ST(`position`), or at most
    /// ten bytes at RDI.
    pub fn entry(self, position: u8) -> *const u8 {
        (TWINS[usize::from(self.0)].1 as *const u8).wrapping_add(usize::from(position % 8) * STRIDE)
    }
}

macro_rules! twins {
    ($($($code:ident)|+ => $instruction:literal,)*) => {
        &[$((&[$(Code::$code),+], {
            // Each instruction has two bytes, so each repetition has `STRIDE`.
            #[unsafe(naked)]
            unsafe extern "sysv64" fn entries() {
                naked_asm!(".irp i, 0, 1, 2, 3, 4, 5, 6, 7", $instruction, "ret", "int3", ".endr")
            }
            entries
        })),*]
    };
}

static TWINS: &[(&[Code], unsafe extern "sysv64" fn())] = twins! {
    Fadd_m32fp => "fadd dword ptr [rdi]",
    Fadd_m64fp => "fadd qword ptr [rdi]",
    Fiadd_m16int => "fiadd word ptr [rdi]",
    Fiadd_m32int => "fiadd dword ptr [rdi]",
    Fadd_st0_sti => r"fadd st, st(\i)",
    Fadd_sti_st0 => r"fadd st(\i), st",
    Faddp_sti_st0 => r"faddp st(\i), st",
    Fmul_m32fp => "fmul dword ptr [rdi]",
    Fmul_m64fp => "fmul qword ptr [rdi]",
    Fimul_m16int => "fimul word ptr [rdi]",
    Fimul_m32int => "fimul dword ptr [rdi]",
    Fmul_st0_sti => r"fmul st, st(\i)",
    Fmul_sti_st0 => r"fmul st(\i), st",
    Fmulp_sti_st0 => r"fmulp st(\i), st",
    Fsub_m32fp => "fsub dword ptr [rdi]",
    Fsub_m64fp => "fsub qword ptr [rdi]",
    Fisub_m16int => "fisub word ptr [rdi]",
    Fisub_m32int => "fisub dword ptr [rdi]",
    Fsub_st0_sti => r"fsub st, st(\i)",
    Fsub_sti_st0 => r"fsub st(\i), st",
    Fsubp_sti_st0 => r"fsubp st(\i), st",
    Fsubr_m32fp => "fsubr dword ptr [rdi]",
    Fsubr_m64fp => "fsubr qword ptr [rdi]",
    Fisubr_m16int => "fisubr word ptr [rdi]",
    Fisubr_m32int => "fisubr dword ptr [rdi]",
    Fsubr_st0_sti => r"fsubr st, st(\i)",
    Fsubr_sti_st0 => r"fsubr st(\i), st",
    Fsubrp_sti_st0 => r"fsubrp st(\i), st",
    Fdiv_m32fp => "fdiv dword ptr [rdi]",
    Fdiv_m64fp => "fdiv qword ptr [rdi]",
    Fidiv_m16int => "fidiv word ptr [rdi]",
    Fidiv_m32int => "fidiv dword ptr [rdi]",
    Fdiv_st0_sti => r"fdiv st, st(\i)",
    Fdiv_sti_st0 => r"fdiv st(\i), st",
    Fdivp_sti_st0 => r"fdivp st(\i), st",
    Fdivr_m32fp => "fdivr dword ptr [rdi]",
    Fdivr_m64fp => "fdivr qword ptr [rdi]",
    Fidivr_m16int => "fidivr word ptr [rdi]",
    Fidivr_m32int => "fidivr dword ptr [rdi]",
    Fdivr_st0_sti => r"fdivr st, st(\i)",
    Fdivr_sti_st0 => r"fdivr st(\i), st",
    Fdivrp_sti_st0 => r"fdivrp st(\i), st",
    Fcom_m32fp => "fcom dword ptr [rdi]",
    Fcom_m64fp => "fcom qword ptr [rdi]",
    Ficom_m16int => "ficom word ptr [rdi]",
    Ficom_m32int => "ficom dword ptr [rdi]",
    Fcomp_m32fp => "fcomp dword ptr [rdi]",
    Fcomp_m64fp => "fcomp qword ptr [rdi]",
    Ficomp_m16int => "ficomp word ptr [rdi]",
    Ficomp_m32int => "ficomp dword ptr [rdi]",
    Fcom_st0_sti | Fcom_st0_sti_DCD0 => r"fcom st(\i)",
    Fcomp_st0_sti | Fcomp_st0_sti_DCD8 | Fcomp_st0_sti_DED0 => r"fcomp st(\i)",
    Fucom_st0_sti => r"fucom st(\i)",
    Fucomp_st0_sti => r"fucomp st(\i)",
    Fcomi_st0_sti => r"fcomi st, st(\i)",
    Fcomip_st0_sti => r"fcomip st, st(\i)",
    Fucomi_st0_sti => r"fucomi st, st(\i)",
    Fucomip_st0_sti => r"fucomip st, st(\i)",
    Fcmovb_st0_sti => r"fcmovb st, st(\i)",
    Fcmove_st0_sti => r"fcmove st, st(\i)",
    Fcmovbe_st0_sti => r"fcmovbe st, st(\i)",
    Fcmovu_st0_sti => r"fcmovu st, st(\i)",
    Fcmovnb_st0_sti => r"fcmovnb st, st(\i)",
    Fcmovne_st0_sti => r"fcmovne st, st(\i)",
    Fcmovnbe_st0_sti => r"fcmovnbe st, st(\i)",
    Fcmovnu_st0_sti => r"fcmovnu st, st(\i)",
    Fld_m32fp => "fld dword ptr [rdi]",
    Fld_m64fp => "fld qword ptr [rdi]",
    Fld_m80fp => "fld tbyte ptr [rdi]",
    Fild_m16int => "fild word ptr [rdi]",
    Fild_m32int => "fild dword ptr [rdi]",
    Fild_m64int => "fild qword ptr [rdi]",
    Fbld_m80bcd => "fbld tbyte ptr [rdi]",
    Fst_m32fp => "fst dword ptr [rdi]",
    Fst_m64fp => "fst qword ptr [rdi]",
    Fstp_m32fp => "fstp dword ptr [rdi]",
    Fstp_m64fp => "fstp qword ptr [rdi]",
    Fstp_m80fp => "fstp tbyte ptr [rdi]",
    Fist_m16int => "fist word ptr [rdi]",
    Fist_m32int => "fist dword ptr [rdi]",
    Fistp_m16int => "fistp word ptr [rdi]",
    Fistp_m32int => "fistp dword ptr [rdi]",
    Fistp_m64int => "fistp qword ptr [rdi]",
    Fisttp_m16int => "fisttp word ptr [rdi]",
    Fisttp_m32int => "fisttp dword ptr [rdi]",
    Fisttp_m64int => "fisttp qword ptr [rdi]",
    Fbstp_m80bcd => "fbstp tbyte ptr [rdi]",
    Fld_sti => r"fld st(\i)",
    Fst_sti => r"fst st(\i)",
    Ffree_sti => r"ffree st(\i)",
    Ffreep_sti => r"ffreep st(\i)",
    Fstp_sti | Fstp_sti_DFD0 | Fstp_sti_DFD8 => r"fstp st(\i)",
    // An FSTP that has no mnemonic, and that some CPUs let read an empty register.
    Fstpnce_sti => r".byte 0xD9, 0xD8 + \i",
    Fxch_st0_sti | Fxch_st0_sti_DDC8 | Fxch_st0_sti_DFC8 => r"fxch st(\i)",
    Fcompp => "fcompp",
    Fucompp => "fucompp",
    Ftst => "ftst",
    Fxam => "fxam",
    Fchs => "fchs",
    Fabs => "fabs",
    Fsqrt => "fsqrt",
    Frndint => "frndint",
    Fld1 => "fld1",
    Fldl2t => "fldl2t",
    Fldl2e => "fldl2e",
    Fldpi => "fldpi",
    Fldlg2 => "fldlg2",
    Fldln2 => "fldln2",
    Fldz => "fldz",
    F2xm1 => "f2xm1",
    Fyl2x => "fyl2x",
    Fyl2xp1 => "fyl2xp1",
    Fsin => "fsin",
    Fcos => "fcos",
    Fsincos => "fsincos",
    Fptan => "fptan",
    Fpatan => "fpatan",
    Fxtract => "fxtract",
    Fscale => "fscale",
    Fprem => "fprem",
    Fprem1 => "fprem1",
    Fdecstp => "fdecstp",
    Fincstp => "fincstp",
    Fnop => "fnop",
};
