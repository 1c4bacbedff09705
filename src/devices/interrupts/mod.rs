//! The interrupt controllers, and the wiring between them and the vCPUs.

pub mod apic;
mod io_apic;
mod message;
mod pic;

use std::mem;

use serde::{Deserialize, Serialize};

use self::apic::{Effect, LocalApic};
use self::io_apic::IoApic;
use self::message::{Delivery, Message};
use self::pic::Pics;
use super::layout::irq;
use super::time::timing::NEVER;

/// The PICs' output goes to this vCPU's LINT0, and to this pin of the I/O APIC.
const PIC_CPU: usize = 0;
const PIC_PIN: u8 = 0;

/// What is waiting for one vCPU.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Pending(pub(super) u8);

impl Pending {
    const INTERRUPT: u8 = 1 << 0;
    const NMI: u8 = 1 << 1;
    const INIT: u8 = 1 << 2;
    const STARTUP: u8 = 1 << 3;

    pub fn any(self) -> bool {
        self.0 != 0
    }

    /// An interrupt that is deliverable if rFLAGS.IF is set.
    pub fn interrupt(self) -> bool {
        self.0 & Self::INTERRUPT != 0
    }

    pub fn nmi(self) -> bool {
        self.0 & Self::NMI != 0
    }

    pub fn init(self) -> bool {
        self.0 & Self::INIT != 0
    }

    pub fn startup(self) -> bool {
        self.0 & Self::STARTUP != 0
    }
}

/// All the interrupt controllers.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Interrupts {
    apics: Vec<LocalApic>,
    io_apic: IoApic,
    pics: Pics,
    /// The PICs' output as last passed on.
    pic_output: bool,
    /// One bit for each vCPU whose [`Pending`] may have changed.
    touched: u64,
}

impl Interrupts {
    pub fn new(cpus: usize) -> Self {
        Self {
            apics: (0..cpus).map(LocalApic::new).collect(),
            io_apic: IoApic::default(),
            pics: Pics::default(),
            pic_output: false,
            touched: 0,
        }
    }

    pub fn apic(&mut self, cpu: usize) -> &mut LocalApic {
        self.touched |= 1 << cpu;
        &mut self.apics[cpu]
    }

    /// Carries out what a write to a local APIC asked for.
    pub fn apply(&mut self, effect: Option<Effect>) {
        match effect {
            Some(Effect::Send(message)) => self.deliver(message),
            Some(Effect::Eoi(vector)) => self.with_io_apic(|chip| chip.end_interrupt(vector)),
            None => {}
        }
    }

    pub fn with_io_apic<R>(&mut self, access: impl FnOnce(&mut IoApic) -> R) -> R {
        let result = access(&mut self.io_apic);
        while let Some(message) = self.io_apic.take_message() {
            self.deliver(message);
        }
        result
    }

    pub fn with_pics<R>(&mut self, access: impl FnOnce(&mut Pics) -> R) -> R {
        let result = access(&mut self.pics);
        self.pass_on_pic_output(self.pics.output());
        result
    }

    fn pass_on_pic_output(&mut self, output: bool) {
        if mem::replace(&mut self.pic_output, output) != output {
            let apic = self.apic(PIC_CPU);
            if output {
                apic.lint0_rose();
            }
            self.with_io_apic(|chip| chip.set_line(PIC_PIN, output));
        }
    }

    /// Drives an ISA interrupt line.
    pub fn set_line(&mut self, line: u8, asserted: bool) {
        self.with_pics(|pics| pics.set_line(line, asserted));
        self.with_io_apic(|chip| chip.set_line(irq::pin(line), asserted));
    }

    pub fn pulse(&mut self, line: u8) {
        self.set_line(line, true);
        self.set_line(line, false);
    }

    /// Whether both controllers mask a line, so that nobody need watch its timer.
    pub fn is_masked(&self, line: u8) -> bool {
        self.pics.is_masked(line) && self.io_apic.is_masked(irq::pin(line))
    }

    fn deliver(&mut self, message: Message) {
        let addressed = (self.apics.iter_mut().enumerate())
            .filter(|(_, apic)| apic.is_addressed_by(message.destination));
        let receive = |(cpu, apic): (usize, &mut LocalApic)| {
            apic.receive(message);
            self.touched |= 1 << cpu;
        };
        if message.delivery == Delivery::LowestPriority {
            let enabled = addressed.filter(|(_, apic)| apic.software_enabled());
            enabled.min_by_key(|(_, apic)| apic.arbitration_priority()).map(receive);
        } else {
            addressed.for_each(receive);
        }
    }

    fn has_ext_int(&self, cpu: usize) -> bool {
        let apic = &self.apics[cpu];
        apic.signals.ext_int || (cpu == PIC_CPU && self.pic_output && apic.passes_lint0())
    }

    pub fn pending(&self, cpu: usize) -> Pending {
        let apic = &self.apics[cpu];
        let bit = |set, bit| if set { bit } else { 0 };
        Pending(
            bit(self.has_ext_int(cpu) || apic.deliverable().is_some(), Pending::INTERRUPT)
                | bit(apic.signals.nmi, Pending::NMI)
                | bit(apic.signals.init, Pending::INIT)
                | bit(apic.signals.startup.is_some(), Pending::STARTUP),
        )
    }

    pub fn acknowledge(&mut self, cpu: usize) -> Option<u8> {
        if !self.has_ext_int(cpu) {
            return self.apic(cpu).acknowledge();
        }
        self.apic(cpu).signals.ext_int = false;
        // The output drops during the cycle, so that a further request is a new edge.
        self.pass_on_pic_output(false);
        Some(self.with_pics(Pics::acknowledge))
    }

    pub fn touch_all(&mut self) {
        self.touched = u64::MAX >> (64 - self.apics.len());
    }

    pub fn take_touched(&mut self) -> u64 {
        mem::take(&mut self.touched)
    }

    /// When the first of the local APICs' timers interrupts.
    pub fn deadline(&self) -> u64 {
        self.apics.iter().map(LocalApic::deadline).min().unwrap_or(NEVER)
    }

    pub fn advance(&mut self, now: u64) {
        for (cpu, apic) in self.apics.iter_mut().enumerate() {
            self.touched |= u64::from(apic.advance(now)) << cpu;
        }
    }
}
