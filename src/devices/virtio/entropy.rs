//! The entropy device (5.4).

use rustix::rand::{GetRandomFlags, getrandom};

use super::VirtioDevice;

/// The most bytes in an answer: as many as the host always gives at once.
const PORTION: usize = 256;

/// Random bytes from the host, or else from a seed.
pub struct Entropy(Option<fastrand::Rng>);

impl Entropy {
    pub fn new(seed: Option<u64>) -> Self {
        Self(seed.map(|seed| fastrand::Rng::with_seed(seed).fork()))
    }
}

impl VirtioDevice for Entropy {
    fn id(&self) -> u32 {
        4
    }

    fn queues(&self) -> usize {
        1
    }

    fn config(&self) -> Vec<u8> {
        Vec::new()
    }

    fn reset(&mut self) {}

    fn serve(&mut self, _: &[u8], room: usize) -> Vec<u8> {
        let mut bytes = vec![0; room.min(PORTION)];
        if let Some(random) = &mut self.0 {
            random.fill(&mut bytes);
        } else {
            let filled = getrandom(&mut bytes[..], GetRandomFlags::empty()).unwrap_or(0);
            bytes.truncate(filled);
        }
        bytes
    }
}
