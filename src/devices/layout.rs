//! Where the devices are: what the bus decodes and the ACPI tables describe.

/// Sets of vCPUs are the bits of a `u64`.
pub const MAX_CPUS: usize = 64;

pub const IO_APIC_ADDRESS: u32 = 0xFEC0_0000;
/// Until the guest moves it.
pub const LOCAL_APIC_ADDRESS: u32 = 0xFEE0_0000;

/// The virtio devices, which have a page of registers and an I/O APIC pin each.
pub mod virtio {
    pub const MAX_DEVICES: usize = 8;
    pub const FIRST_ADDRESS: u32 = 0xFEB0_0000;
    pub const LENGTH: u32 = 0x1000;
    pub const FIRST_PIN: u8 = 16;
}

/// The byte of CMOS memory that holds the century.
pub const CMOS_CENTURY: u8 = 0x32;
/// The SLP_TYP that turns the machine off.
pub const SLEEP_TYPE_OFF: u8 = 5;
/// What to write to [`port::RESET_CONTROL`] for a hard reset.
pub const RESET_VALUE: u8 = 0x06;

/// I/O ports.
pub mod port {
    pub const PIC_PRIMARY: u16 = 0x20;
    pub const PIT: u16 = 0x40;
    pub const SYSTEM_CONTROL: u16 = 0x61;
    pub const KEYBOARD_COMMAND: u16 = 0x64;
    pub const RTC: u16 = 0x70;
    pub const PIC_SECONDARY: u16 = 0xA0;
    pub const DEBUG_EXIT: u16 = 0xF4;
    pub const COM1: u16 = 0x3F8;
    pub const COM1_LENGTH: u16 = 8;
    pub const PIC_TRIGGER_MODE: u16 = 0x4D0;
    pub const FW_CFG_SELECTOR: u16 = 0x510;
    pub const FW_CFG_DATA: u16 = 0x511;
    pub const PM1_EVENT: u16 = 0x600;
    pub const PM1_CONTROL: u16 = 0x604;
    pub const PM_TIMER: u16 = 0x608;
    pub const PCI_ADDRESS: u16 = 0xCF8;
    pub const RESET_CONTROL: u16 = 0xCF9;
    pub const PCI_DATA: u16 = 0xCFC;
}

/// ISA interrupt lines.
pub mod irq {
    pub const PIT: u8 = 0;
    pub const COM1: u8 = 4;
    pub const RTC: u8 = 8;
    /// ACPI's system control interrupt.
    pub const SCI: u8 = 9;

    /// The I/O APIC's pin for a line. As on a PC, pin 0 is taken by the PICs' output.
    pub const fn pin(line: u8) -> u8 {
        if line == PIT { 2 } else { line }
    }
}
