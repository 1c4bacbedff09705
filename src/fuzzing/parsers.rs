//! The parsers of what users name on the command line.

use std::fs;
use std::io;

use arbitrary::Unstructured;
use tempfile::NamedTempFile;

use super::{Outcome, rest};
use crate::boot::{self, BootSpec, Kernel, samples};
use crate::inject::Spec;
use crate::memory::Ram;
use crate::trace::Reader;
use crate::{linux, report, symbols};

pub fn saved(bytes: &[u8]) -> NamedTempFile {
    let file = NamedTempFile::new().unwrap();
    fs::write(&file, bytes).unwrap();
    file
}

pub fn kernels() -> Vec<Vec<u8>> {
    use samples::*;
    let multiboot = elf(32, MIB, MIB, &[], &multiboot_header(3));
    let packed = zstd::encode_all(&vmlinux()[..], 1).unwrap();
    vec![vmlinux(), pvh(), multiboot, flat_multiboot(0), bzimage(b""), bzimage(&packed), packed]
}

pub fn kernel(input: &mut Unstructured) -> Outcome {
    if let Ok(kernel) = &Kernel::open(saved(rest(input)?).path()) {
        let initrd = Some(&b"070701"[..]);
        let spec = BootSpec { kernel, initrd, command_line: "quiet", cpus: 2, virtio_devices: 1 };
        _ = boot::load(&Ram::new(64 << 20).unwrap(), &spec);
    }
    Ok(())
}

/// As a program to run, and as a source of symbols.
pub fn elf(input: &mut Unstructured) -> Outcome {
    let bytes = rest(input)?;
    let file = saved(bytes);
    linux::elf::Elf::read(file.path());
    symbols::ModuleCode::read(bytes);
    if let Ok(elf) = symbols::Elf::open(file.path()) {
        let symbols = elf.find("main").into_iter().map(|symbol| symbol.address);
        let segments = elf.segments.iter().map(|segment| segment.address);
        for address in symbols.chain(segments).chain([0, u64::MAX]).take(20) {
            _ = (elf.as_listed(address), elf.symbol_at(address), elf.function_at(address));
        }
    }
    Ok(())
}

pub fn traces() -> Vec<Vec<u8>> {
    vec![super::trace_fixture::fixture()]
}

pub fn trace(input: &mut Unstructured) -> Outcome {
    if let Ok(trace) = Reader::new(rest(input)?)
        && let Ok(report) = report::read(trace, Vec::new(), Some(&mut io::sink()))
    {
        _ = (report::text(&report), report::html(&report, "title"));
    }
    Ok(())
}

pub fn injections() -> Vec<Vec<u8>> {
    let specs = [
        "exception=PF,cr2=0x1000,code=6,region=3..9,offset=5,cpu=1,ring=3",
        "nmi,at=push+0x1a,hit=2..,file=a.out,after=main,times=3",
        "interrupt=48,p=1.5%,in=f,region=all",
        "capacity,offset=sweep",
        "spurious,offset=rising",
    ];
    specs.map(Vec::from).into()
}

pub fn injection(input: &mut Unstructured) -> Outcome {
    _ = String::from_utf8_lossy(rest(input)?).parse::<Spec>().map_err(|error| error.to_string());
    Ok(())
}
