//! The block device (5.2), on a raw image.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

use super::VirtioDevice;

pub const SECTOR: u64 = 512;

const SIZE_MAX: u64 = 1 << 1;
const SEGMENTS_MAX: u64 = 1 << 2;
const READ_ONLY: u64 = 1 << 5;
const FLUSHES: u64 = 1 << 9;

/// Their product, with a header and a status, fits in a message of the queue.
const MOST_SEGMENTS: u32 = 62;
const LONGEST_SEGMENT: u32 = 64 << 10;

const READ: u32 = 0;
const WRITE: u32 = 1;
const FLUSH: u32 = 4;
const GET_ID: u32 = 8;
const ID_SIZE: usize = 20;

#[derive(Clone, Copy)]
enum Failure {
    InputOutput = 1,
    Unsupported = 2,
}

pub struct Block {
    image: File,
    sectors: u64,
    writable: bool,
    id: String,
    /// Whether the driver knows how to flush. If not, each write is flushed for it (5.2.5.2).
    cached: bool,
    /// Told when the host fails a request that the guest was entitled to.
    on_error: Box<dyn Fn(io::Error) + Send>,
}

impl Block {
    pub fn new(
        image: File,
        sectors: u64,
        writable: bool,
        id: String,
        on_error: Box<dyn Fn(io::Error) + Send>,
    ) -> Self {
        Self { image, sectors, writable, id, cached: false, on_error }
    }

    /// Where `len` bytes at `sector` lie, if they are whole sectors of the disk.
    fn offset(&self, sector: u64, len: usize) -> Result<u64, Failure> {
        let end = sector.checked_add(len as u64 / SECTOR);
        let fits =
            (len as u64).is_multiple_of(SECTOR) && end.is_some_and(|end| end <= self.sectors);
        if fits { Ok(sector * SECTOR) } else { Err(Failure::InputOutput) }
    }

    fn perform(&self, request: &[u8], answer: &mut [u8]) -> Result<(), Failure> {
        let (header, data) = request.split_first_chunk::<16>().ok_or(Failure::InputOutput)?;
        let [kind, sector]: [u64; 2] = bytemuck::cast(*header);
        let outcome = match kind as u32 {
            READ => self.image.read_exact_at(answer, self.offset(sector, answer.len())?),
            WRITE if self.writable => {
                let written = self.image.write_all_at(data, self.offset(sector, data.len())?);
                written.and_then(|()| if self.cached { Ok(()) } else { self.image.sync_data() })
            }
            WRITE => return Err(Failure::InputOutput),
            FLUSH if self.writable => self.image.sync_data(),
            FLUSH => Ok(()),
            GET_ID => {
                let id = self.id.bytes().take(ID_SIZE);
                answer.iter_mut().zip(id).for_each(|(byte, letter)| *byte = letter);
                Ok(())
            }
            _ => return Err(Failure::Unsupported),
        };
        outcome.map_err(|error| {
            (self.on_error)(error);
            Failure::InputOutput
        })
    }
}

impl VirtioDevice for Block {
    fn id(&self) -> u32 {
        2
    }

    fn queues(&self) -> usize {
        1
    }

    fn features(&self) -> u64 {
        SIZE_MAX | SEGMENTS_MAX | FLUSHES | if self.writable { 0 } else { READ_ONLY }
    }

    fn accept(&mut self, features: u64) {
        self.cached = features & FLUSHES != 0;
    }

    fn config(&self) -> Vec<u8> {
        let limits = [LONGEST_SEGMENT, MOST_SEGMENTS].map(u32::to_le_bytes);
        [&self.sectors.to_le_bytes(), limits.as_flattened()].concat()
    }

    fn reset(&mut self) {
        self.cached = false;
    }

    /// The status is the last byte that the guest has room for.
    fn serve(&mut self, request: &[u8], room: usize) -> Vec<u8> {
        let mut answer = vec![0; room];
        if let Some((status, data)) = answer.split_last_mut() {
            *status = self.perform(request, data).err().map_or(0, |failure| failure as u8);
        }
        answer
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc;

    use super::*;

    fn disk(image: File, writable: bool) -> (Block, mpsc::Receiver<io::Error>) {
        let (report, errors) = mpsc::channel();
        let on_error = Box::new(move |error| report.send(error).unwrap());
        (Block::new(image, 4, writable, "disk0".into(), on_error), errors)
    }

    fn request(kind: u32, sector: u64, data: &[u8]) -> Vec<u8> {
        [&u64::from(kind).to_le_bytes(), &sector.to_le_bytes(), data].concat()
    }

    #[test]
    fn only_whole_sectors_of_the_disk_are_reached() {
        let image = tempfile::tempfile().unwrap();
        image.set_len(4 * SECTOR).unwrap();
        let (mut disk, errors) = disk(image.try_clone().unwrap(), true);
        assert_eq!(disk.serve(&request(WRITE, 3, &[7; 512]), 1), [0]);
        assert_eq!(
            disk.serve(&request(READ, 2, &[]), 1025),
            [&[0; 512][..], &[7; 512], &[0]].concat()
        );
        for (sector, len) in [(4, 512), (3, 1024), (0, 100), (u64::MAX, 512), (1 << 55, 512)] {
            assert_eq!(disk.serve(&request(WRITE, sector, &vec![1; len]), 1), [1]);
            assert_eq!(disk.serve(&request(READ, sector, &[]), len + 1)[len], 1);
        }
        assert_eq!(disk.serve(&request(GET_ID, 0, &[]), 8), b"disk0\0\0\0");
        assert_eq!([disk.serve(&[0; 15], 1), disk.serve(&request(99, 0, &[]), 1)], [[1], [2]]);
        assert_eq!(image.metadata().unwrap().len(), 4 * SECTOR);
        assert!(errors.try_recv().is_err());
    }

    #[test]
    fn a_read_only_disk_refuses_writes_whatever_the_driver_thinks() {
        let image = tempfile::tempfile().unwrap();
        let (mut disk, _) = disk(image.try_clone().unwrap(), false);
        assert_eq!(disk.serve(&request(WRITE, 0, &[7; 512]), 1), [1]);
        assert_eq!(image.metadata().unwrap().len(), 0);
    }

    #[test]
    fn a_full_host_is_reported_to_both_sides() {
        let (mut disk, errors) = disk(File::options().write(true).open("/dev/full").unwrap(), true);
        assert_eq!(disk.serve(&request(WRITE, 0, &[7; 512]), 1), [1]);
        assert_eq!(errors.try_recv().unwrap().kind(), io::ErrorKind::StorageFull);
    }
}
