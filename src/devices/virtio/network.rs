//! The network device (5.1), on a file that carries one Ethernet frame in each read and write.

use std::fs::File;
use std::io::{self, Read, Write};
use std::sync::{Arc, mpsc};
use std::thread;

use parking_lot::Mutex;

use super::{Notifier, VirtioDevice};

const HAS_ADDRESS: u64 = 1 << 5;
/// It precedes each frame. Without offloads, all that it says is that the frame has one buffer.
const HEADER: [u8; 12] = [0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 1, 0];
const LONGEST_FRAME: usize = 1 << 16;
/// Beyond this many, frames wait in the host's kernel, which drops them in the end.
const BACKLOG: usize = 256;

pub struct Network {
    link: Arc<File>,
    address: [u8; 6],
    arrived: mpsc::Receiver<Vec<u8>>,
    notifier: Arc<Mutex<Option<Notifier>>>,
}

impl Network {
    /// The thread that reads `link` ends at the first frame after the device is dropped.
    pub fn new(link: File, address: [u8; 6]) -> io::Result<Self> {
        let (link, notifier) = (Arc::new(link), Arc::new(Mutex::new(None::<Notifier>)));
        let (sender, arrived) = mpsc::sync_channel(BACKLOG);
        let device =
            Self { link: Arc::clone(&link), address, arrived, notifier: Arc::clone(&notifier) };
        thread::Builder::new().name("network".into()).spawn(move || {
            let mut frame = vec![0; LONGEST_FRAME];
            loop {
                match (&*link).read(&mut frame) {
                    Ok(len @ 1..) if sender.send([&HEADER, &frame[..len]].concat()).is_ok() => {
                        notifier.lock().iter().for_each(|notify| notify());
                    }
                    Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                    end => return log::debug!("the network link has ended: {end:?}"),
                }
            }
        })?;
        Ok(device)
    }
}

impl VirtioDevice for Network {
    fn id(&self) -> u32 {
        1
    }

    fn queues(&self) -> usize {
        2
    }

    fn features(&self) -> u64 {
        HAS_ADDRESS
    }

    fn config(&self) -> Vec<u8> {
        self.address.into()
    }

    fn reset(&mut self) {
        self.arrived.try_iter().take(BACKLOG).for_each(drop);
    }

    /// A frame that the host does not take is lost, as it would be on a wire.
    fn serve(&mut self, request: &[u8], _: usize) -> Vec<u8> {
        let frame = request.get(HEADER.len()..).unwrap_or_default();
        _ = (&*self.link).write(frame).inspect_err(|error| log::debug!("a frame is lost: {error}"));
        Vec::new()
    }

    fn receive_queue(&self) -> Option<usize> {
        Some(0)
    }

    fn connect(&mut self, notifier: Notifier) {
        *self.notifier.lock() = Some(notifier);
    }

    fn receive(&mut self) -> Option<Vec<u8>> {
        self.arrived.try_recv().ok()
    }
}

#[cfg(test)]
mod tests {
    use std::os::fd::OwnedFd;
    use std::os::unix::net::UnixDatagram;

    use super::*;

    #[test]
    fn frames_cross_whole_and_ring_the_bell() {
        let (ours, host) = UnixDatagram::pair().unwrap();
        let mut device = Network::new(OwnedFd::from(ours).into(), [2; 6]).unwrap();
        let (ring, rung) = mpsc::channel();
        device.connect(Box::new(move || ring.send(()).unwrap()));
        assert_eq!(device.receive(), None);
        host.send(b"inward").unwrap();
        rung.recv().unwrap();
        assert_eq!(device.receive().unwrap(), [&HEADER[..], b"inward"].concat());

        device.serve(&[&HEADER[..], b"outward"].concat(), 0);
        let mut frame = [0; 16];
        let len = host.recv(&mut frame).unwrap();
        assert_eq!(&frame[..len], b"outward");
    }
}
