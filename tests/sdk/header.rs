//! asf.h under each compiler and optimiser.

use std::fs;
use std::path::Path;

use crate::support::{ROOT, scratch, succeed};
use crate::{EVERY_BOUNDARY, SMALL, compiler, guest_source, hand_out, passes, run_in};

const LEVELS: [&str; 4] = ["-O0", "-O1", "-O2", "-O3"];
const HARDENED: &str =
    "-O2 -fstack-protector-all -fcf-protection -fno-omit-frame-pointer -flto -march=x86-64-v3";

fn survives_an_abort_at_every_boundary(c: &str, cxx: &str) {
    let folder = scratch();
    let folder = folder.path();
    hand_out(folder);
    for bits in ["-m64", "-m32"] {
        let object = format!("registers{bits}.o");
        succeed(
            compiler(c, folder).args([bits, "-c", "-o", &object]).arg(guest_source("registers.S")),
        );
    }

    let mut builds = vec![(c, "-m64", HARDENED), (c, "-m32", "-O0"), (c, "-m32", "-O2")];
    builds.extend(LEVELS.iter().flat_map(|&level| [(c, "-m64", level), (cxx, "-m64", level)]));
    let (mut commands, mut claims) = (Vec::new(), 0);
    for (name, bits, options) in builds {
        let program = format!("./{name}{bits}{}", options.replace(' ', ""));
        succeed(
            compiler(name, folder)
                .args([bits, "-msse2", "-o", &program, &format!("registers{bits}.o")])
                .args(options.split(' '))
                // Loading the C++ library would take most of the guest's time.
                .args([
                    "-Wl,--as-needed",
                    "-fno-exceptions",
                    "-x",
                    if name == c { "c" } else { "c++" },
                ])
                .arg(guest_source("header.c")),
        );
        commands.push(program);
        claims += if name == c { 8 } else { 9 };
    }
    let run = run_in(folder, SMALL, &EVERY_BOUNDARY, &commands);
    assert_eq!(passes(&run), claims, "{run}");
    assert!(run.stat("injections.total") > 500.0 * commands.len() as f64, "{run}");
}

#[test]
fn gcc_survives_an_abort_at_every_boundary() {
    survives_an_abort_at_every_boundary("gcc", "g++");
}

#[test]
fn clang_survives_an_abort_at_every_boundary() {
    survives_an_abort_at_every_boundary("clang", "clang++");
}

#[test]
fn inverted_regions_run_under_the_isa_of_2010() {
    let folder = scratch();
    hand_out(folder.path());
    succeed(compiler("gcc", folder.path()).arg("-O2").arg(guest_source("inverted.c")));
    let run = run_in(folder.path(), SMALL, &["--asf-isa", "2010"], &["./a.out".into()]);
    assert_eq!(passes(&run), 1, "{run}");
}

#[test]
fn both_paths_compile_in_strict_dialects_and_without_a_c_library() {
    let folder = scratch();
    hand_out(folder.path());
    let old = Path::new(ROOT).join("firmware/include/asf.h");
    let source = format!(
        "#include <asf.h>\n#include {old:?}\n\
         static void body(void *word) {{ asf_store((long *)word, asf_load((long *)word) + 1); }}\n\
         unsigned (*address)(void (*)(void *), void *) = asf_region;\n\
         unsigned run(long *word) {{ return asf_atomic(body, word); }}\n"
    );
    fs::write(folder.path().join("strict.c"), source).unwrap();
    for name in ["gcc", "clang"] {
        for dialect in [
            "-std=c99",
            "-xc++ -std=c++98",
            "-xc++ -std=c++20",
            "-ffreestanding -mgeneral-regs-only -fno-asynchronous-unwind-tables",
            "-ffreestanding -mgeneral-regs-only -m32",
        ] {
            let mut command = compiler(name, folder.path());
            succeed(command.args(dialect.split(' ')).args([
                "-pedantic",
                "-nostdinc",
                "-c",
                "strict.c",
            ]));
            let code = succeed(
                std::process::Command::new("objdump").args(["-d", "strict.o"]).current_dir(&folder),
            );
            let floats = String::from_utf8(code).unwrap().contains("fnstcw");
            assert_eq!(floats, !dialect.contains("general-regs"), "{name} {dialect}");
        }
    }
}

#[test]
fn a_value_wider_than_a_register_does_not_compile() {
    let folder = scratch();
    hand_out(folder.path());
    let source = "#include <asf.h>\nlong long get(long long *from) { return asf_load(from); }\n";
    fs::write(folder.path().join("wide.c"), source).unwrap();
    let compiles =
        |bits| compiler("gcc", folder.path()).args([bits, "-c", "wide.c"]).output().unwrap();
    assert!(compiles("-m64").status.success());
    assert!(String::from_utf8_lossy(&compiles("-m32").stderr).contains("ASF_FITS_"));
}
