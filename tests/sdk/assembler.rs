//! asf.inc against the encodings of docs/reference/asf.md.

use std::fs;
use std::process::Command;

use crate::support::{scratch, succeed};
use crate::{compiler, hand_out};

const ASSEMBLERS: [&str; 2] = ["gcc", "clang"];

/// The bytes, or the assembler's complaint.
fn assemble(assembler: &str, lines: &str) -> Result<Vec<u8>, String> {
    let folder = scratch();
    hand_out(folder.path());
    let source = format!(".include \"asf.inc\"\n.include \"asf.inc\"\n{lines}\n");
    fs::write(folder.path().join("code.s"), source).unwrap();
    let output = compiler(assembler, folder.path()).args(["-w", "-c", "code.s"]).output().unwrap();
    if !output.status.success() {
        return Err(String::from_utf8_lossy(&output.stderr).into());
    }
    succeed(Command::new("objcopy").args(["-Obinary", "-j.text", "code.o"]).current_dir(&folder));
    Ok(fs::read(folder.path().join("code.o")).unwrap())
}

#[test]
fn each_macro_has_its_encoding() {
    let table = [
        ("speculate", "8f e9 78 0f c5"),
        ("speculate_inv", "8f e9 78 0f c4"),
        ("commit", "8f e9 78 0f c7"),
        ("abort", "8f e9 78 0f c6"),
        ("abort $ASF_FAR", "66 b8 13 00 8f e9 78 0f c6"),
        ("release (%rdi)", "8f e9 78 12 07"),
        ("release 0x18(%rsi,%rcx,8)", "8f e9 78 12 44 ce 18"),
        ("release 8(%rip)", "8f e9 78 12 05 08 00 00 00"),
        ("release (%r8)", "8f c9 78 12 44 20 00"),
        ("release (%r13)", "8f c9 78 12 44 25 00"),
        ("locked mov (%rdi), %r9", "f0 4c 8b 0f"),
        ("locked movb $1, 2(%rdi,%rsi,4)", "f0 c6 44 b7 02 01"),
        ("locked movdqu %xmm1, (%rdi)", "f0 f3 0f 7f 0f"),
        ("locked prefetchw (%rdi)", "f0 0f 0d 0f"),
        (".code32; release 4(%esp)", "8f e9 78 12 44 24 04"),
    ];
    let lines = table.map(|(line, _)| line).join("\n");
    let bytes = table.iter().flat_map(|(_, bytes)| bytes.split(' '));
    let bytes: Vec<u8> = bytes.map(|byte| u8::from_str_radix(byte, 16).unwrap()).collect();
    for assembler in ASSEMBLERS {
        assert_eq!(assemble(assembler, &lines), Ok(bytes.clone()), "{assembler}");
    }
}

#[test]
fn release_refuses_what_it_cannot_encode() {
    for assembler in ASSEMBLERS {
        for operand in ["8(%r9)", "(%rax,%r10)", "%fs:8"] {
            let complaint = assemble(assembler, &format!("release {operand}")).unwrap_err();
            assert!(complaint.contains("use LEA first"), "{assembler} {operand}: {complaint}");
        }
    }
}
