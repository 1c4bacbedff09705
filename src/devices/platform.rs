//! The devices as the engines' threads share them.

use std::io::Write;
use std::mem;
use std::ops::Range;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU64};
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::chipset::Chipset;
use super::dma::{DeviceMemory, Dma};
use super::interrupts::Pending;
use super::layout::{MAX_CPUS, irq, port, virtio};
use super::pc::power::PowerEvent;
use super::pc::uart::{Listening, Uart, UartState};
use super::time::clock::{Clock, ClockState};
use super::virtio::{Transport, VirtioDevice};
use crate::memory::{GuestAddress, Ram};
use crate::x86::cpuid::CpuModel;
use crate::x86::msr;
use crate::x86::state::SystemState;

/// Tells the threads that run the machine to look at the platform again. It is called on any
/// thread, after the change is visible, and must not call back into the platform.
pub trait Wake: Send + Sync {
    /// A bit of that vCPU's [`Pending`] was newly set.
    fn cpu(&self, cpu: usize);
    /// The next deadline moved earlier, or a power event happened.
    fn machine(&self);
}

/// A further device on the I/O bus. Offsets count from its first port; no lock is held.
pub trait PortDevice: Send + Sync {
    fn read(&self, offset: u16, data: &mut [u8]);
    fn write(&self, offset: u16, data: &[u8], memory: DeviceMemory);
}

/// The devices that not every machine has.
#[derive(Clone, Default)]
pub struct Peripherals {
    /// These take precedence over the built-in devices.
    pub ports: Vec<(Range<u16>, Arc<dyn PortDevice>)>,
    /// At most [`virtio::MAX_DEVICES`]. Each one's lock also guards its transport in the chipset,
    /// and is taken first.
    pub virtio: Vec<Arc<Mutex<dyn VirtioDevice>>>,
}

pub struct PlatformConfig {
    /// From 1 to [`MAX_CPUS`].
    pub cpus: usize,
    pub ram: Ram,
    pub clock: Clock,
    /// Takes the output of COM1, which is flushed after every byte.
    pub console: Box<dyn Write + Send>,
    pub wake: Arc<dyn Wake>,
    pub peripherals: Peripherals,
}

/// The built-in devices at a standstill.
#[derive(Serialize, Deserialize)]
pub struct PlatformState {
    chipset: Chipset,
    com1: UartState,
    clock: ClockState,
}

impl PlatformState {
    /// Whether the guest has kvmclock, by which it can keep the time across a jump of the TSC.
    pub fn tsc_may_jump(&self) -> bool {
        self.chipset.kvmclock.is_in_use()
    }

    /// A clock that goes on from here, if need be on the `host_tsc` itself. The host may have
    /// rebooted since. `None` if the guest could not keep the time.
    pub fn resume_clock(&self, host_tsc: bool) -> Option<Clock> {
        if !self.tsc_may_jump() {
            return Clock::resume(self.clock).filter(|_| !host_tsc);
        }
        let clock = Clock::resume(self.clock.started_at_zero())?;
        Some(if host_tsc { clock.without_offset() } else { clock })
    }
}

type Console = Uart<Box<dyn Write + Send>>;

/// All the devices. What the engines poll is mirrored in atomics, so polling takes no lock.
pub struct Platform {
    chipset: Mutex<Chipset>,
    com1: Mutex<Console>,
    peripherals: Peripherals,
    ram: Ram,
    clock: Clock,
    wake: Arc<dyn Wake>,
    pending: Box<[AtomicU8]>,
    deadline: AtomicU64,
    power_event: OnceLock<PowerEvent>,
    /// The slot and the queue of each virtio device that receives from outside.
    receivers: Vec<(usize, usize)>,
    arrivals: Arc<AtomicBool>,
}

/// The positions of the set bits.
pub fn members(mut set: u64) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let lowest = (set != 0).then(|| set.trailing_zeros() as usize);
        set &= set.wrapping_sub(1);
        lowest
    })
}

fn com1_offset(port: u16) -> Option<u8> {
    let offset = port.wrapping_sub(port::COM1);
    (offset < port::COM1_LENGTH).then_some(offset as u8)
}

impl Platform {
    pub fn new(config: PlatformConfig) -> Self {
        let PlatformConfig { cpus, ram, clock, console, wake, peripherals } = config;
        let virtio = &peripherals.virtio;
        assert!((1..=MAX_CPUS).contains(&cpus), "a machine cannot have {cpus} vCPUs");
        assert!(virtio.len() <= virtio::MAX_DEVICES, "there are too many virtio devices");
        let mut chipset = Chipset::new(cpus, ram.size(), &clock);
        chipset.virtio = virtio.iter().map(|device| Transport::new(&*device.lock())).collect();
        let (arrivals, mut receivers) = (Arc::new(AtomicBool::new(false)), Vec::new());
        for (slot, device) in virtio.iter().enumerate() {
            let (mut device, arrivals, wake) = (device.lock(), arrivals.clone(), wake.clone());
            receivers.extend(device.receive_queue().map(|queue| (slot, queue)));
            device.connect(Box::new(move || {
                arrivals.store(true, SeqCst);
                wake.machine();
            }));
        }
        Self {
            receivers,
            arrivals,
            deadline: AtomicU64::new(chipset.deadline()),
            chipset: Mutex::new(chipset),
            com1: Mutex::new(Uart::new(console)),
            peripherals,
            ram,
            clock,
            wake,
            pending: (0..cpus).map(|_| AtomicU8::new(0)).collect(),
            power_event: OnceLock::new(),
        }
    }

    /// No vCPU may be running.
    pub fn save(&self) -> PlatformState {
        PlatformState {
            chipset: self.chipset.lock().clone(),
            com1: self.com1.lock().save(),
            clock: self.clock.save(),
        }
    }

    /// Gives the devices of a new platform the state of one with the same shape, whose clock this
    /// one has resumed. Returns `None` if the state is not valid.
    pub fn restore(mut self, state: PlatformState) -> Option<Self> {
        (state.chipset.virtio.len() == self.peripherals.virtio.len()).then_some(())?;
        self.com1 = Mutex::new(self.com1.into_inner().restore(state.com1)?);
        self.with_chipset(|chipset| {
            *chipset = state.chipset;
            chipset.resume(&self.clock);
            chipset.kvmclock.resume(&self.clock, &self.ram);
        });
        Some(self)
    }

    pub fn clock(&self) -> &Clock {
        &self.clock
    }

    /// Accesses the chipset at the present time, then publishes and announces what changed.
    fn with_chipset<R>(&self, access: impl FnOnce(&mut Chipset) -> R) -> R {
        let mut chipset = self.chipset.lock();
        chipset.set_time(self.clock.nanos());
        let result = access(&mut chipset);

        let mut woken = 0;
        for cpu in members(chipset.interrupts.take_touched()) {
            let (old, new) = (self.pending(cpu), chipset.interrupts.pending(cpu));
            if new != old {
                self.pending[cpu].store(new.0, SeqCst);
                woken |= u64::from(new.0 & !old.0 != 0) << cpu;
            }
        }
        let (old_deadline, deadline) = (self.next_deadline(), chipset.deadline());
        if deadline != old_deadline {
            self.deadline.store(deadline, SeqCst);
        }
        let stopped = chipset.power_event.is_some_and(|event| self.power_event.set(event).is_ok());
        drop(chipset);

        members(woken).for_each(|cpu| self.wake.cpu(cpu));
        if stopped || deadline < old_deadline {
            self.wake.machine();
        }
        result
    }

    fn with_com1<R>(&self, access: impl FnOnce(&mut Console) -> R) -> R {
        let mut com1 = self.com1.lock();
        let result = access(&mut com1);
        let interrupt = com1.take_interrupt();
        drop(com1);
        if interrupt {
            self.with_chipset(|chipset| chipset.interrupts.pulse(irq::COM1));
        }
        result
    }

    fn port_device(&self, port: u16) -> Option<(&dyn PortDevice, u16)> {
        let (range, device) =
            self.peripherals.ports.iter().find(|(range, _)| range.contains(&port))?;
        Some((device.as_ref(), port - range.start))
    }

    /// The virtio device at an address, and the offset among its registers.
    fn virtio_slot(&self, at: GuestAddress) -> Option<(usize, u64)> {
        let offset = at.0.checked_sub(virtio::FIRST_ADDRESS.into())?;
        let slot = (offset / u64::from(virtio::LENGTH)) as usize;
        (slot < self.peripherals.virtio.len()).then_some((slot, offset % u64::from(virtio::LENGTH)))
    }

    fn memory<'a>(&'a self, dma: &'a dyn Dma) -> DeviceMemory<'a> {
        DeviceMemory { ram: &self.ram, dma }
    }

    /// One IN of 1, 2 or 4 bytes. Unclaimed ports read as all ones.
    pub fn port_read(&self, port: u16, data: &mut [u8]) {
        data.fill(0xFF);
        if let Some((device, offset)) = self.port_device(port) {
            device.read(offset, data);
        } else if let Some(first) = com1_offset(port) {
            let bytes = (first..port::COM1_LENGTH as u8).zip(data);
            self.with_com1(|com1| bytes.for_each(|(offset, byte)| *byte = com1.read(offset)));
        } else {
            self.with_chipset(|chipset| chipset.port_read(port, data));
        }
    }

    /// One OUT of 1, 2 or 4 bytes.
    pub fn port_write(&self, port: u16, data: &[u8], dma: &dyn Dma) {
        if let Some((device, offset)) = self.port_device(port) {
            device.write(offset, data, self.memory(dma));
        } else if let Some(first) = com1_offset(port) {
            let bytes = (first..port::COM1_LENGTH as u8).zip(data);
            self.with_com1(|com1| bytes.for_each(|(offset, &byte)| com1.write(offset, byte)));
        } else {
            self.with_chipset(|chipset| chipset.port_write(port, data));
        }
    }

    /// A read of any length outside RAM. Unclaimed addresses read as all ones.
    pub fn mmio_read(&self, cpu: usize, at: GuestAddress, data: &mut [u8]) {
        let Some((slot, offset)) = self.virtio_slot(at) else {
            return self.with_chipset(|chipset| chipset.mmio_read(cpu, at.0, data));
        };
        let device = self.peripherals.virtio[slot].lock();
        self.chipset.lock().virtio[slot].read(&*device, offset, data);
    }

    /// A write of any length outside RAM.
    pub fn mmio_write(&self, cpu: usize, at: GuestAddress, data: &[u8], dma: &dyn Dma) {
        let Some((slot, offset)) = self.virtio_slot(at) else {
            return self.with_chipset(|chipset| chipset.mmio_write(cpu, at.0, data));
        };
        self.with_transport(slot, |transport, device| {
            transport.write(device, offset, data, self.memory(dma));
        });
    }

    /// Whether a device may have something for [`Self::deliver_arrivals`].
    #[inline]
    pub fn has_arrivals(&self) -> bool {
        self.arrivals.load(SeqCst)
    }

    /// Puts what has come from outside into the guest's buffers. The rest waits for more of them.
    pub fn deliver_arrivals(&self, dma: &dyn Dma) {
        self.arrivals.store(false, SeqCst);
        for &(slot, queue) in &self.receivers {
            self.with_transport(slot, |transport, device| {
                transport.notify(device, queue, self.memory(dma));
            });
        }
    }

    fn with_transport(
        &self,
        slot: usize,
        work: impl FnOnce(&mut Transport, &mut dyn VirtioDevice),
    ) {
        // A request can wait for the host's disk, so it is served with the chipset unlocked.
        let mut device = self.peripherals.virtio[slot].lock();
        let mut transport = self.chipset.lock().virtio[slot].clone();
        work(&mut transport, &mut *device);
        let (pin, level) = (virtio::FIRST_PIN + slot as u8, transport.interrupting());
        self.with_chipset(|chipset| {
            chipset.virtio[slot] = transport;
            chipset.interrupts.with_io_apic(|chip| chip.set_line(pin, level));
        });
    }

    /// Reads an MSR of the local APIC or of kvmclock. `None` is #GP, as for any other MSR.
    pub(super) fn read_msr(&self, cpu: usize, index: u32) -> Option<u64> {
        self.with_chipset(|chipset| chipset.read_msr(cpu, index))
    }

    /// Writes such an MSR; `false` is #GP. kvmclock's MSRs make it write to guest RAM.
    pub(super) fn write_msr(&self, cpu: usize, index: u32, value: u64, dma: &dyn Dma) -> bool {
        self.with_chipset(|chipset| {
            chipset.write_msr(cpu, index, value, &self.clock, self.memory(dma))
        })
    }

    /// RDMSR of any register, the CPU's or the platform's. `None` means #GP.
    pub fn rdmsr(
        &self,
        cpu: usize,
        sys: &SystemState,
        model: &CpuModel,
        index: u32,
    ) -> Option<u64> {
        let value = msr::read(sys, model, self.clock().tsc(), index)
            .or_else(|| self.read_msr(cpu, index))?;
        let is_deadline = index == msr::TSC_DEADLINE && value != 0;
        Some(if is_deadline { value.wrapping_add(sys.msrs.tsc_offset) } else { value })
    }

    /// WRMSR to any register, the CPU's or the platform's. False means #GP.
    pub fn wrmsr(
        &self,
        cpu: usize,
        sys: &mut SystemState,
        model: &CpuModel,
        index: u32,
        value: u64,
        dma: &dyn Dma,
    ) -> bool {
        if index == msr::TSC_DEADLINE && value != 0 {
            // The timers run on the machine's clock, to which the vCPU's TSC may have an offset.
            let deadline = i128::from(value) - i128::from(sys.msrs.tsc_offset as i64);
            return self.write_msr(cpu, index, deadline.clamp(1, u64::MAX.into()) as u64, dma);
        }
        msr::write(sys, model, self.clock().tsc(), index, value)
            || self.write_msr(cpu, index, value, dma)
    }

    /// Writes to RAM for a hypercall. Returns whether all of the place is RAM.
    pub fn write_ram(&self, at: GuestAddress, data: &[u8], dma: &dyn Dma) -> bool {
        self.memory(dma).write(at, data).is_some()
    }

    /// Whether the timer of the vCPU's APIC is in TSC-deadline mode.
    pub fn uses_tsc_deadline(&self, cpu: usize) -> bool {
        self.chipset.lock().interrupts.apic(cpu).uses_tsc_deadline()
    }

    /// CR8.
    pub fn task_priority(&self, cpu: usize) -> u8 {
        self.chipset.lock().interrupts.apic(cpu).task_priority_class()
    }

    pub fn set_task_priority(&self, cpu: usize, class: u8) {
        self.with_chipset(|chipset| chipset.interrupts.apic(cpu).set_task_priority_class(class));
    }

    #[inline]
    pub fn pending(&self, cpu: usize) -> Pending {
        Pending(self.pending[cpu].load(SeqCst))
    }

    /// The byte behind [`Self::pending`], which is zero while nothing is.
    pub fn pending_byte(&self, cpu: usize) -> &AtomicU8 {
        &self.pending[cpu]
    }

    /// Takes the pending interrupt, which the vCPU must then deliver.
    pub fn acknowledge(&self, cpu: usize) -> Option<u8> {
        self.with_chipset(|chipset| chipset.interrupts.acknowledge(cpu))
    }

    /// Makes up an interrupt, which the vCPU must then deliver, unless its APIC would hold it back.
    pub fn accept_interrupt(&self, cpu: usize, wanted: Option<u8>) -> Option<u8> {
        self.with_chipset(|chipset| chipset.interrupts.apic(cpu).accept(wanted))
    }

    pub fn take_nmi(&self, cpu: usize) -> bool {
        self.with_chipset(|chipset| mem::take(&mut chipset.interrupts.apic(cpu).signals.nmi))
    }

    /// Takes a pending INIT, and resets that vCPU's APIC for it.
    pub fn take_init(&self, cpu: usize) -> bool {
        self.with_chipset(|chipset| chipset.interrupts.apic(cpu).take_init())
    }

    /// Takes the vector of a start-up IPI. One that follows an INIT waits until that is taken.
    pub fn take_startup(&self, cpu: usize) -> Option<u8> {
        self.with_chipset(|chipset| {
            let signals = &mut chipset.interrupts.apic(cpu).signals;
            signals.startup.take_if(|_| !signals.init)
        })
    }

    /// When, by [`Clock::nanos`], to call [`Self::run_timers`]; `u64::MAX` for never.
    #[inline]
    pub fn next_deadline(&self) -> u64 {
        self.deadline.load(SeqCst)
    }

    /// Fires the timers that are due.
    pub fn run_timers(&self) {
        self.with_chipset(Chipset::run_timers);
    }

    #[inline]
    pub fn power_event(&self) -> Option<PowerEvent> {
        self.power_event.get().copied()
    }

    pub fn console_listening(&self) -> Listening {
        self.com1.lock().listening()
    }

    /// Queues input for COM1 and says how many bytes fitted. The caller retries the rest.
    pub fn console_input(&self, bytes: &[u8]) -> usize {
        self.with_com1(|com1| com1.queue_input(bytes))
    }
}
