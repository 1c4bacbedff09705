//! The scratch registers, and what they hold.

use super::Emitter;
use super::access::Window;
use crate::interp::compile::assembler::{Reg, Size};
use crate::interp::compile::context::{PINNED, SCRATCH, field};

#[derive(Clone, Copy, Default)]
pub enum Content {
    #[default]
    Nothing,
    /// A copy of a slot.
    Slot(u8),
    /// The host's address of checked guest memory.
    Pointer(Window),
}

#[derive(Default)]
pub struct Scratch {
    contents: [Content; SCRATCH.len()],
    /// One bit for each that the present step is using.
    locked: u8,
}

fn place_of(register: Reg) -> Option<usize> {
    SCRATCH.iter().position(|&scratch| scratch == register)
}

impl Scratch {
    /// With only `register` in use.
    pub fn holding(register: Reg) -> Self {
        Self { locked: place_of(register).map_or(0, |place| 1 << place), ..Self::default() }
    }

    pub fn unlock(&mut self) {
        self.locked = 0;
    }

    /// The present step is done with it. It may be a pinned register.
    pub fn release(&mut self, register: Reg) {
        if let Some(place) = place_of(register) {
            self.locked &= !(1 << place);
        }
    }

    pub fn forget_all(&mut self) {
        self.contents = Default::default();
    }

    pub fn forget_pointers(&mut self) {
        let pointers =
            self.contents.iter_mut().filter(|content| matches!(content, Content::Pointer(_)));
        pointers.for_each(|content| *content = Content::Nothing);
    }

    pub fn assign(&mut self, register: Reg, content: Content) {
        self.contents[place_of(register).expect("it is a scratch register")] = content;
    }

    /// Locks a register for whose content `pick` has an answer.
    pub fn find<T>(&mut self, pick: impl Fn(&Content) -> Option<T>) -> Option<(Reg, T)> {
        let (place, answer) =
            (0..SCRATCH.len()).find_map(|place| Some((place, pick(&self.contents[place])?)))?;
        self.locked |= 1 << place;
        Some((SCRATCH[place], answer))
    }
}

impl Emitter<'_> {
    /// Locks the scratch register whose content is needed latest.
    pub(super) fn temporary(&mut self) -> Reg {
        let coming = &self.steps[self.index..];
        let next_use = |content: &Content| match content {
            Content::Nothing => usize::MAX,
            Content::Slot(slot) => {
                coming.iter().position(|step| step.reads >> slot & 1 != 0).unwrap_or(usize::MAX - 1)
            }
            // A pointer costs far more to get again than a copy does.
            Content::Pointer(window) => coming
                .iter()
                .position(|step| step.accesses().any(|access| window.covers(access)))
                .map_or(usize::MAX - 1, |distance| distance / 4),
        };
        let Scratch { contents, locked } = &mut self.scratch;
        let mut free = (0..SCRATCH.len()).filter(|place| *locked >> place & 1 == 0);
        let place = (free.clone().find(|&place| matches!(contents[place], Content::Nothing)))
            .or_else(|| free.by_ref().max_by_key(|&place| next_use(&contents[place])))
            .expect("no step needs more scratch registers than there are");
        contents[place] = Content::Nothing;
        *locked |= 1 << place;
        SCRATCH[place]
    }

    fn register(&mut self, slot: u8, load: bool) -> Reg {
        let is_copy = |content: &Content| matches!(*content, Content::Slot(own) if own == slot);
        if let Some(&pinned) = PINNED.get(usize::from(slot)) {
            return pinned;
        }
        if let Some((copy, ())) = self.scratch.find(|content| is_copy(content).then_some(())) {
            return copy;
        }
        let copy = self.temporary();
        if load {
            self.asm.mov(Size::Qword, copy, field::slot(slot));
        }
        self.scratch.assign(copy, Content::Slot(slot));
        copy
    }

    /// The host register that has a slot's value.
    pub(super) fn source(&mut self, slot: u8) -> Reg {
        self.register(slot, true)
    }

    /// The host register for a slot's next value. No exit may come before [`Self::write_back`].
    pub(super) fn destination(&mut self, slot: u8) -> Reg {
        self.register(slot, false)
    }

    pub(super) fn write_back(&mut self, slot: u8, register: Reg) {
        if usize::from(slot) >= PINNED.len() {
            self.asm.store(Size::Qword, field::slot(slot), register);
        }
    }
}
