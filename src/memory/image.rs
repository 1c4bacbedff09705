//! RAM in a file: only the stretches that are not all zeros, packed, and mapped back lazily.

use std::fs::File;
use std::io::{self, Write};
use std::os::fd::AsRawFd;

use serde::{Deserialize, Serialize};

use super::{GuestAddress, PAGE_SIZE, Ram};

/// Zeros are left out in units of this, which keeps the mappings few.
const CHUNK: usize = 128 << 10;

/// A stretch of RAM that is in the file, right after the one before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Extent {
    start: u64,
    len: u64,
}

impl Ram {
    /// Writes the image. No vCPU may be running.
    pub fn write_image(&self, file: &mut impl Write) -> io::Result<Vec<Extent>> {
        let (mut extents, mut buffer, zeros) =
            (Vec::<Extent>::new(), vec![0; CHUNK], vec![0; CHUNK]);
        for (GuestAddress(first), size) in self.ranges() {
            for start in (first..first + size).step_by(CHUNK) {
                let len = (first + size - start).min(CHUNK as u64);
                let chunk = &mut buffer[..len as usize];
                self.read(GuestAddress(start), chunk);
                if *chunk == zeros[..chunk.len()] {
                    continue;
                }
                file.write_all(chunk)?;
                match extents.last_mut() {
                    Some(last) if last.start + last.len == start => last.len += len,
                    _ => extents.push(Extent { start, len }),
                }
            }
        }
        Ok(extents)
    }

    /// RAM whose contents come from the image at the start of `file`, as they are first touched.
    /// Stores stay private. The file must not shrink while the RAM exists.
    pub fn from_image(size: u64, file: &File, extents: &[Extent]) -> io::Result<Self> {
        let ram = Self::new(size).map_err(io::Error::other)?;
        let (mut offset, available) = (0, file.metadata()?.len());
        for &Extent { start, len } in extents {
            let whole_pages = (start | len).is_multiple_of(PAGE_SIZE) && len <= available - offset;
            let host = ram.host_address(GuestAddress(start), len as usize).filter(|_| whole_pages);
            let host = host.ok_or(io::ErrorKind::InvalidData)?.as_ptr().cast();
            let (rights, flags) = (
                libc::PROT_READ | libc::PROT_WRITE,
                libc::MAP_PRIVATE | libc::MAP_FIXED | libc::MAP_NORESERVE,
            );
            // SAFETY: this replaces whole pages of a mapping that nothing else has seen yet.
            if unsafe {
                libc::mmap(host, len as usize, rights, flags, file.as_raw_fd(), offset as i64)
            } == libc::MAP_FAILED
            {
                return Err(io::Error::last_os_error());
            }
            offset += len;
        }
        Ok(ram)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SIZE: u64 = 8 * CHUNK as u64 + PAGE_SIZE;
    const WRITTEN: [u64; 4] = [8, CHUNK as u64, 5 * CHUNK as u64, SIZE - 8];

    fn image() -> (File, Vec<Extent>) {
        let (ram, mut file) = (Ram::new(SIZE).unwrap(), tempfile::tempfile().unwrap());
        for at in WRITTEN {
            ram.write(GuestAddress(at), &at.to_le_bytes());
        }
        let extents = ram.write_image(&mut file).unwrap();
        (file, extents)
    }

    #[test]
    fn zeros_take_no_room_and_stores_stay_private() {
        let (file, extents) = image();
        assert_eq!(
            (extents.len(), file.metadata().unwrap().len()),
            (3, 3 * CHUNK as u64 + PAGE_SIZE)
        );
        for _ in 0..2 {
            let ram = Ram::from_image(SIZE, &file, &extents).unwrap();
            assert_eq!(WRITTEN.map(|at| ram.read_word(GuestAddress(at), 8)), WRITTEN);
            ram.write(GuestAddress(8), &[0xFF; 8]);
        }
    }

    #[test]
    fn extents_beyond_the_file_or_ram_are_refused() {
        let (file, extents) = image();
        assert!(Ram::from_image(SIZE - PAGE_SIZE, &file, &extents).is_err());
        file.set_len(3 * CHUNK as u64).unwrap();
        assert!(Ram::from_image(SIZE, &file, &extents).is_err());
    }
}
