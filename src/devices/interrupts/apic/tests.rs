use super::registers::*;
use super::*;
use crate::devices::time::clock::Clock;

const XAPIC: u64 = 0xFEE0_0800;
const X2APIC: u64 = 0xFEE0_0C00;

impl LocalApic {
    fn get(&mut self, register: u32) -> u32 {
        self.read_memory(register * 16, 0)
    }

    fn set(&mut self, register: u32, value: u32) -> Option<Effect> {
        self.write_memory(register * 16, value, 0)
    }

    fn set_msr(&mut self, index: u32, value: u64) -> Result<Option<Effect>, Refused> {
        self.write_msr(index, value, &Clock::starting_at_zero(), 0)
    }

    fn request(&mut self, register: u64) {
        self.receive(Message::edge(register, Destination::All));
    }

    fn errors(&mut self) -> u32 {
        self.set(ERROR_STATUS, 0);
        self.get(ERROR_STATUS)
    }
}

fn enabled(cpu: usize, base: u64) -> LocalApic {
    let mut apic = LocalApic::new(cpu);
    apic.set(SPURIOUS, 0x1FF);
    apic.set_msr(MSR_BASE, base).unwrap();
    apic
}

#[test]
fn only_the_boot_cpu_starts_as_a_virtual_wire() {
    let (mut boot, mut other) = (LocalApic::new(0), LocalApic::new(5));
    assert_eq!(boot.read_msr(MSR_BASE, 0), Some(0xFEE0_0900));
    assert_eq!(other.read_msr(MSR_BASE, 0), Some(XAPIC));
    assert!(boot.passes_lint0() && !other.passes_lint0());
    assert_eq!((boot.get(VERSION), other.get(ID), other.get(SPURIOUS)), (0x5_0014, 5 << 24, 0xFF));
}

#[test]
fn interrupts_nest_by_priority_class() {
    let mut apic = enabled(0, XAPIC);
    apic.request(0x41);
    apic.request(0x45);
    assert_eq!(apic.get(REQUESTED + 2), 0x22);
    assert_eq!([apic.acknowledge(), apic.acknowledge()], [Some(0x45), None]);
    assert_eq!((apic.get(IN_SERVICE + 2), apic.get(PROCESSOR_PRIORITY)), (0x20, 0x40));
    apic.request(0xF0);
    assert_eq!(apic.acknowledge(), Some(0xF0));
    apic.set(EOI, 0);
    assert_eq!(apic.deliverable(), None);
    apic.set(EOI, 0);
    assert_eq!(apic.deliverable(), Some(0x41));
    apic.set_task_priority_class(4);
    assert_eq!((apic.deliverable(), apic.get(TASK_PRIORITY)), (None, 0x40));
    apic.set(TASK_PRIORITY, 0x3F);
    assert_eq!((apic.deliverable(), apic.task_priority_class()), (Some(0x41), 3));
}

#[test]
fn only_a_level_triggered_eoi_is_passed_on() {
    let mut apic = enabled(0, XAPIC);
    for level_triggered in [true, false] {
        apic.receive(Message { level_triggered, ..Message::edge(0x20, Destination::All) });
        apic.acknowledge();
        assert_eq!(apic.get(TRIGGER_MODE + 1), u32::from(level_triggered));
        assert_eq!(apic.set(EOI, 0), level_triggered.then_some(Effect::Eoi(0x20)));
    }
}

#[test]
fn logical_destinations() {
    let hits = |apic: &LocalApic, sets: [u32; 3]| {
        sets.map(|set| apic.is_addressed_by(Destination::Logical(set)))
    };
    let mut apic = enabled(1, XAPIC);
    apic.set(LOGICAL_ID, 0x2400_0000);
    assert_eq!(hits(&apic, [0x20, 0x14, 0x13]), [true, true, false]);
    apic.set(DESTINATION_FORMAT, 0);
    assert_eq!(hits(&apic, [0x26, 0x14, 0xF4]), [true, false, true]);

    let apic = enabled(35, X2APIC);
    assert_eq!(apic.read_msr(MSR_X2APIC + LOGICAL_ID, 0), Some(0x2_0008));
    assert_eq!(hits(&apic, [0x2_0009, 0x1_0008, 0x2_0007]), [true, false, false]);
}

#[test]
fn commands_name_their_destination() {
    let destination = |effect| match effect {
        Some(Effect::Send(Message { destination, .. })) => Some(destination),
        _ => None,
    };
    let mut apic = enabled(2, XAPIC);
    apic.set(COMMAND_HIGH, 7 << 24);
    for (command, expected) in [
        (0x0_0030, Some(Destination::Physical(7))),
        (0x0_0830, Some(Destination::Logical(7))),
        (0x4_0030, Some(Destination::Only(2))),
        (0x8_0030, Some(Destination::All)),
        (0xC_C500, Some(Destination::AllBut(2))),
        (0x0_8500, None),
    ] {
        assert_eq!(destination(apic.set(COMMAND, command)), expected);
    }
    let mut apic = enabled(2, X2APIC);
    for (register, value, expected) in [
        (COMMAND, 0xFF_0000_0030, Destination::Physical(0xFF)),
        (COMMAND, 0xFFFF_FFFF_0000_0030, Destination::All),
        (SELF_IPI, 0x30, Destination::Only(2)),
    ] {
        assert_eq!(
            destination(apic.set_msr(MSR_X2APIC + register, value).unwrap()),
            Some(expected)
        );
    }
}

#[test]
fn errors_are_latched_and_interrupt() {
    let mut apic = enabled(0, XAPIC);
    apic.set(LVT + 5, 0xFE);
    apic.set(COMMAND, 3);
    apic.get(0x40);
    assert_eq!((apic.get(ERROR_STATUS), apic.acknowledge()), (0, Some(0xFE)));
    assert_eq!([apic.errors(), apic.errors()], [0xA0, 0]);
    apic.set(LVT + 5, 1);
    apic.request(2);
    assert_eq!((apic.errors(), apic.get(REQUESTED)), (0x40, 0));
}

#[test]
fn software_disable_masks_all_but_signals() {
    let mut apic = LocalApic::new(0);
    apic.set(SPURIOUS, 0xFF);
    apic.set(LVT, 0x30);
    assert_eq!((apic.get(LVT), apic.get(LVT + 3)), (0x1_0030, 0x1_0700));
    apic.request(0x30);
    apic.request(0x400);
    assert_eq!((apic.deliverable(), apic.signals.nmi), (None, true));
}

#[test]
fn init_resets_all_but_the_mode_and_a_later_startup() {
    let mut apic = enabled(1, X2APIC);
    for register in [0x30, 0x611, 0x500, 0x622, 0x633] {
        apic.request(register);
    }
    assert_eq!([apic.take_init(), apic.take_init()], [true, false]);
    assert_eq!(apic.signals, Signals { startup: Some(0x22), ..Signals::default() });
    assert_eq!((apic.deliverable(), apic.software_enabled()), (None, false));
    assert_eq!(apic.read_msr(MSR_BASE, 0), Some(X2APIC));
}

#[test]
fn modes_change_only_in_order() {
    let mut apic = LocalApic::new(1);
    let steps = [XAPIC | 1, 0x400, X2APIC, XAPIC, 0, X2APIC, 0xFED0_0800];
    let accepted = steps.map(|value| apic.set_msr(MSR_BASE, value).is_ok());
    assert_eq!(accepted, [false, false, true, false, true, false, true]);
    assert_eq!((apic.decode(0xFED0_0020), apic.decode(0xFEE0_0020)), (Some(0x20), None));
    assert_eq!(enabled(0, X2APIC).decode(0xFEE0_0020), None);
}

#[test]
fn x2apic_refuses_what_is_reserved() {
    assert_eq!(enabled(0, XAPIC).read_msr(MSR_X2APIC + ID, 0), None);
    let mut apic = enabled(0, X2APIC);
    for register in [0, EOI, DESTINATION_FORMAT, COMMAND_HIGH, SELF_IPI, 0xFF] {
        assert_eq!(apic.read_msr(MSR_X2APIC + register, 0), None);
    }
    for (register, value) in
        [(ID, 0), (LOGICAL_ID, 0), (EOI, 1), (TASK_PRIORITY, 0x100), (INITIAL_COUNT, 1 << 32)]
    {
        assert_eq!(apic.set_msr(MSR_X2APIC + register, value), Err(Refused));
    }
}

#[test]
fn a_masked_timer_has_no_deadline_and_loses_its_tick() {
    let mut apic = enabled(0, XAPIC);
    apic.set(INITIAL_COUNT, 50);
    assert_eq!(apic.deadline(), NEVER);
    apic.advance(100);
    apic.set(LVT, 0xEC);
    apic.set(INITIAL_COUNT, 60);
    assert_eq!((apic.deliverable(), apic.deadline()), (None, 120));
    apic.advance(120);
    assert_eq!(apic.deliverable(), Some(0xEC));
}
