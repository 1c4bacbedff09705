//! The ACPI tables that describe the machine. Section numbers are those of ACPI 6.5.

use acpi_tables::Aml;
use acpi_tables::aml::{
    Arg, Device, EISAName, IO, Interrupt, Memory32Fixed, Method, Name, Package, ResourceTemplate,
    Return, Scope,
};
use acpi_tables::facs::FACS;
use acpi_tables::fadt::{FADT, FADTBuilder, Flags};
use acpi_tables::gas::{AccessSize, AddressSpace, GAS};
use acpi_tables::madt::{EnabledStatus, IoApic, ProcessorLocalApic};
use acpi_tables::rsdp::Rsdp;
use acpi_tables::sdt::Sdt;
use acpi_tables::xsdt::XSDT;

use crate::devices::layout::{
    CMOS_CENTURY, IO_APIC_ADDRESS, LOCAL_APIC_ADDRESS, RESET_VALUE, SLEEP_TYPE_OFF, irq, port,
    virtio,
};

const OEM: [u8; 6] = *b"ASFVM ";
const OEM_TABLE: [u8; 8] = *b"ASFVM   ";
const OEM_REVISION: u32 = 1;
const HEADER_SIZE: u32 = 36;
/// The FACS needs this much.
const ALIGNMENT: usize = 64;

/// All the tables, to be placed at `base`. They start with the RSDP.
pub fn tables(base: u32, cpus: usize, virtio_devices: usize) -> Vec<u8> {
    let mut bytes = vec![0; Rsdp::len()];
    let mut place = |table: &dyn Aml| {
        bytes.resize(bytes.len().next_multiple_of(ALIGNMENT), 0);
        let address = base + bytes.len() as u32;
        table.to_aml_bytes(&mut bytes);
        address
    };
    let (facs, dsdt) = (place(&FACS::new()), place(&dsdt(cpus as u8, virtio_devices as u8)));
    let mut xsdt = XSDT::new(OEM, OEM_TABLE, OEM_REVISION);
    xsdt.add_entry(place(&fadt(facs, dsdt)).into());
    xsdt.add_entry(place(&madt(cpus as u8)).into());
    let mut rsdp = Vec::new();
    Rsdp::new(OEM, place(&xsdt).into()).to_aml_bytes(&mut rsdp);
    bytes[..rsdp.len()].copy_from_slice(&rsdp);
    bytes
}

fn table(signature: [u8; 4], revision: u8, body: &[u8]) -> Sdt {
    let mut table = Sdt::new(signature, HEADER_SIZE, revision, OEM, OEM_TABLE, OEM_REVISION);
    table.append_slice(body);
    table
}

/// Section 5.2.9.
fn fadt(facs: u32, dsdt: u32) -> FADT {
    // Leaving out the flag for an 8042 spares the guest a probe that would time out.
    const LEGACY_DEVICES: u16 = 1 << 0;
    const NO_VGA: u16 = 1 << 2;

    let mut fadt = FADTBuilder::new(OEM, OEM_TABLE, OEM_REVISION)
        .firmware_ctrl_32(facs)
        .dsdt_32(dsdt)
        .flag(Flags::Wbinvd)
        .flag(Flags::ProcC1)
        .flag(Flags::TmrValExt)
        .flag(Flags::ResetRegSup)
        // These three say that the PM1 registers have no such event.
        .flag(Flags::PwrButton)
        .flag(Flags::SlpButton)
        .flag(Flags::FixRtc);
    fadt.sci_int = u16::from(irq::SCI).into();
    (fadt.pm1a_evt_blk, fadt.pm1_evt_len) = (u32::from(port::PM1_EVENT).into(), 4);
    (fadt.pm1a_cnt_blk, fadt.pm1_cnt_len) = (u32::from(port::PM1_CONTROL).into(), 2);
    (fadt.pm_tmr_blk, fadt.pm_tmr_len) = (u32::from(port::PM_TIMER).into(), 4);
    // Latencies this long mean that there is no C2 or C3.
    (fadt.p_lvl2_lat, fadt.p_lvl3_lat) = (101.into(), 1001.into());
    fadt.century = CMOS_CENTURY;
    fadt.iapc_boot_arch = (LEGACY_DEVICES | NO_VGA).into();
    let reset_port = port::RESET_CONTROL.into();
    fadt.reset_reg = GAS::new(AddressSpace::SystemIo, 8, 0, AccessSize::ByteAccess, reset_port);
    fadt.reset_value = RESET_VALUE;
    fadt.finalize()
}

/// Section 5.2.12. The crate's own MADT cannot say that there are PICs, nor override a line.
fn madt(cpus: u8) -> Sdt {
    const HAS_PICS: u32 = 1;
    const SOURCE_OVERRIDE: u8 = 2;
    const AS_THE_BUS: u8 = 0;
    const LEVEL_ACTIVE_HIGH: u8 = 0x0D;
    const NMI_ON_EVERY_LINT1: [u8; 6] = [4, 6, 0xFF, AS_THE_BUS, 0, 1];

    let mut body = [LOCAL_APIC_ADDRESS, HAS_PICS].map(u32::to_le_bytes).concat();
    for cpu in 0..cpus {
        ProcessorLocalApic::new(cpu, cpu, EnabledStatus::Enabled).to_aml_bytes(&mut body);
    }
    IoApic::new(0, IO_APIC_ADDRESS, 0).to_aml_bytes(&mut body);
    for (line, flags) in [(irq::PIT, AS_THE_BUS), (irq::SCI, LEVEL_ACTIVE_HIGH)] {
        body.extend([SOURCE_OVERRIDE, 10, 0, line, irq::pin(line), 0, 0, 0, flags, 0]);
    }
    body.extend(NMI_ON_EVERY_LINT1);
    table(*b"APIC", 3, &body)
}

fn dsdt(cpus: u8, virtio_devices: u8) -> Sdt {
    let mut devices = Vec::new();
    (0..cpus).for_each(|cpu| processor(cpu, &mut devices));
    isa_device("COM1", "PNP0501", port::COM1, port::COM1_LENGTH as u8, irq::COM1, &mut devices);
    isa_device("RTC_", "PNP0B00", port::RTC, 2, irq::RTC, &mut devices);
    (0..virtio_devices).for_each(|slot| virtio_device(slot, &mut devices));

    let mut body = Scope::raw("\\_SB_".into(), devices);
    let sleep_types = Package::new(vec![&SLEEP_TYPE_OFF, &SLEEP_TYPE_OFF]);
    Name::new("_S5_".into(), &sleep_types).to_aml_bytes(&mut body);
    table(*b"DSDT", 2, &body)
}

fn processor(cpu: u8, aml: &mut Vec<u8>) {
    let (id, unique_id) = (Name::new("_HID".into(), &"ACPI0007"), Name::new("_UID".into(), &cpu));
    // Accepts whatever capabilities the OS offers (6.2.11). Linux logs a failure without it.
    let accept = Return::new(&Arg(3));
    let capabilities = Method::new("_OSC".into(), 4, false, vec![&accept]);
    let name = format!("C{cpu:03X}");
    Device::new(name.as_str().into(), vec![&id, &unique_id, &capabilities]).to_aml_bytes(aml);
}

fn isa_device(name: &str, id: &str, port: u16, length: u8, line: u8, aml: &mut Vec<u8>) {
    let ports = IO::new(port, port, 1, length);
    let (consumer, edge, active_low, shared) = (true, true, false, false);
    let interrupt = Interrupt::new(consumer, edge, active_low, shared, line.into());
    let id = Name::new("_HID".into(), &EISAName::new(id));
    let resources = Name::new("_CRS".into(), &ResourceTemplate::new(vec![&ports, &interrupt]));
    Device::new(name.into(), vec![&id, &resources]).to_aml_bytes(aml);
}

fn virtio_device(slot: u8, aml: &mut Vec<u8>) {
    let address = virtio::FIRST_ADDRESS + u32::from(slot) * virtio::LENGTH;
    let registers = Memory32Fixed::new(true, address, virtio::LENGTH);
    let (consumer, edge, active_low, shared) = (true, false, false, false);
    let pin = Interrupt::new(consumer, edge, active_low, shared, (virtio::FIRST_PIN + slot).into());
    let (id, unique_id) = (Name::new("_HID".into(), &"LNRO0005"), Name::new("_UID".into(), &slot));
    let resources = Name::new("_CRS".into(), &ResourceTemplate::new(vec![&registers, &pin]));
    let name = format!("V{slot:03X}");
    Device::new(name.as_str().into(), vec![&id, &unique_id, &resources]).to_aml_bytes(aml);
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::boot::map::ACPI_TABLES;
    use crate::devices::MAX_CPUS;

    fn word(bytes: &[u8], offset: usize) -> usize {
        u32::from_le_bytes(*bytes[offset..].first_chunk().unwrap()) as usize
    }

    fn sum(bytes: &[u8]) -> u8 {
        bytes.iter().fold(0, |sum, byte| sum.wrapping_add(*byte))
    }

    #[test]
    fn a_guest_can_walk_the_tables_of_the_largest_machine() {
        let base = ACPI_TABLES.start as usize;
        let bytes = tables(base as u32, MAX_CPUS, virtio::MAX_DEVICES);
        assert!(base + bytes.len() <= ACPI_TABLES.end as usize);
        let table = |address: usize, signature: &[u8]| {
            let table = &bytes[address - base..][..word(&bytes, address - base + 4)];
            assert_eq!(&table[..4], signature);
            assert!(signature == b"FACS" || sum(table) == 0);
            table
        };
        assert_eq!((&bytes[..8], sum(&bytes[..20]), sum(&bytes[..36])), (&b"RSD PTR "[..], 0, 0));
        let xsdt = table(word(&bytes, 24), b"XSDT");

        let fadt = table(word(xsdt, 36), b"FACP");
        assert_eq!((table(word(fadt, 36), b"FACS").len(), word(fadt, 36) % 64), (64, 0));
        assert_eq!([56, 64, 76, 120].map(|at| word(fadt, at)), [0x600, 0x604, 0x608, 0xCF9]);
        assert_eq!(fadt[109] & 2, 0, "there is no 8042");

        let dsdt = table(word(fadt, 40), b"DSDT");
        let count = |name: &[u8]| dsdt.windows(name.len()).filter(|text| *text == name).count();
        assert_eq!([&b"ACPI0007"[..], b"C03F", b"COM1", b"_S5_"].map(count), [64, 1, 1, 1]);
        assert_eq!(count(b"LNRO0005"), 8);

        let (mut rest, mut entries) = (&table(word(xsdt, 44), b"APIC")[44..], Vec::new());
        while let [_, length, ..] = *rest {
            entries.push(rest.split_off(..usize::from(length)).unwrap());
        }
        assert_eq!(entries[63], [0, 8, 63, 63, 1, 0, 0, 0]);
        assert_eq!((entries[64][0], word(entries[64], 4)), (1, 0xFEC0_0000));
        assert_eq!((entries[65], entries.len()), (&[2, 10, 0, 0, 2, 0, 0, 0, 0, 0][..], 68));
    }
}
