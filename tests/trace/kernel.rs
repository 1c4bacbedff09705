//! Code that lies as Linux's does, which no stock kernel could begin a region in.

use serde_json::json;

use super::*;

#[test]
fn a_kernel_that_kaslr_has_moved_and_its_module_have_names() {
    let folder = scratch();
    let tool = |line: &str| tool(folder.path(), line);
    let compile = "gcc -c -O2 -g -Wall -Wextra -Werror -IROOT/sdk/include -mgeneral-regs-only GUESTS/resident.c";
    let link =
        |base, output| tool(&format!("ld --defsym=BASE={base} -T GUESTS/resident.ld {output}"));
    tool(&format!("{compile} -fpie -DNAME=in_vmlinux -o vmlinux.o"));
    link("0xffffffff81000000", "--build-id vmlinux.o -o vmlinux");
    tool(&format!("{compile} -fno-pie -mcmodel=kernel -DNAME=in_module -o module.o"));
    tool("ld -r --build-id module.o -o module.ko");
    // The linker would drop the build ID, which Linux loads.
    tool("objcopy --rename-section=.note.gnu.build-id=.id module.ko loaded.o");
    link("0xffffffffc0123000", "loaded.o -o module");
    for name in ["vmlinux", "module"] {
        tool(&format!("objcopy -O binary {name} {name}.bin"));
    }
    let out = folder.path().display();
    let mut make = Command::new("make");
    make.current_dir(GUESTS).args([
        "-f",
        &format!("{ROOT}/firmware/bare/Makefile"),
        "KERNELS=loader",
    ]);
    succeed(make.arg(format!("OUT={out}")).arg(format!("CC=gcc -DFOLDER='\"{out}\"'")));
    let bare = Bare {
        kernel: folder.path().join("loader.elf"),
        trace: folder.path().join("trace"),
        folder,
    };
    bare.boot();

    let check = |options: &[&str], symbols: &[&str]| {
        let report = json(&bare.trace, options);
        let conflicts = report["conflicts"].as_array().unwrap().iter();
        let named =
            conflicts.filter(|conflict| conflict["victim"]["variable"]["symbol"].is_string());
        assert_eq!(named.count(), symbols.len(), "{report:#}");
        for &symbol in symbols {
            let conflict = only(&report["conflicts"], |conflict| {
                conflict["victim"]["variable"]["symbol"] == symbol
            });
            let site = &report["sites"][conflict["victim"]["site"].as_u64().unwrap() as usize];
            assert!(
                is_at(site, "resident.c", "resident") && site["function"] == "lose",
                "{site:#}"
            );
            assert_eq!(conflict["winner"]["variable"]["member"], json!("[2]"));
        }
    };
    check(&[], &["in_vmlinux"]);
    check(&["--symbols", "module.ko"], &["in_vmlinux", "in_module"]);
    fs::write(bare.folder.path().join("modules.order"), "module.o\n").unwrap();
    check(&[], &["in_vmlinux", "in_module"]);

    // Other builds, though of the same code.
    super::tool(bare.folder.path(), "ld -r --build-id=0x1234 module.o -o module.ko");
    check(&["--symbols", "module.ko"], &["in_vmlinux"]);
    super::tool(
        bare.folder.path(),
        "ld --defsym=BASE=0xffffffff9a200000 -T GUESTS/resident.ld --build-id vmlinux.o -o vmlinux",
    );
    check(&[], &[]);
}
