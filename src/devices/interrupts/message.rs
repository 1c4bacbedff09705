//! The messages that APICs exchange.

pub const LOGICAL: u64 = 1 << 11;
pub const LEVEL_TRIGGERED: u64 = 1 << 15;
pub const MASKED: u64 = 1 << 16;

/// What a message asks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Delivery {
    Fixed,
    LowestPriority,
    Nmi,
    Init,
    Startup,
    /// The vector comes from the PICs.
    ExtInt,
    /// SMI, since the CPU has no system-management mode, or the reserved encoding.
    Ignored,
}

impl Delivery {
    /// Reads the field where the ICR, LVT entries and redirection entries all have it.
    pub fn of(register: u64) -> Self {
        match register >> 8 & 7 {
            0 => Self::Fixed,
            1 => Self::LowestPriority,
            4 => Self::Nmi,
            5 => Self::Init,
            6 => Self::Startup,
            7 => Self::ExtInt,
            _ => Self::Ignored,
        }
    }

    /// Whether the vector goes into the interrupt request register.
    pub fn is_vectored(self) -> bool {
        matches!(self, Self::Fixed | Self::LowestPriority)
    }
}

/// Which local APICs a message is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Destination {
    Physical(u32),
    Logical(u32),
    /// One vCPU, whatever its APIC's id.
    Only(usize),
    AllBut(usize),
    All,
}

impl Destination {
    /// The eight-bit destination of an xAPIC's ICR or of a redirection entry.
    pub fn narrow(register: u64) -> Self {
        Self::new(register, (register >> 56) as u32, 0xFF)
    }

    /// The 32-bit destination of an x2APIC's ICR.
    pub fn wide(register: u64) -> Self {
        Self::new(register, (register >> 32) as u32, u32::MAX)
    }

    fn new(register: u64, field: u32, broadcast: u32) -> Self {
        match field {
            _ if field == broadcast => Self::All,
            _ if register & LOGICAL != 0 => Self::Logical(field),
            _ => Self::Physical(field),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Message {
    pub destination: Destination,
    pub delivery: Delivery,
    pub vector: u8,
    /// The sender waits for an end of interrupt (EOI).
    pub level_triggered: bool,
}

impl Message {
    /// An edge-triggered message with the vector and delivery mode of `register`.
    pub fn edge(register: u64, destination: Destination) -> Self {
        let (delivery, vector) = (Delivery::of(register), register as u8);
        Self { destination, delivery, vector, level_triggered: false }
    }
}
