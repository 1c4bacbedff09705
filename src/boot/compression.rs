//! The compressions that are undone on the host, which is far quicker than in the guest.

use std::io::{self, Read};

use super::Cause;

/// The most that a kernel may unpack to.
pub const SIZE_LIMIT: u64 = 512 << 20;
const LZ4_LEGACY_MAGIC: [u8; 4] = [0x02, 0x21, 0x4C, 0x18];
const LZ4_LEGACY_BLOCK: usize = 8 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Compression {
    Gzip,
    Lz4Legacy,
    Lzma,
    Xz,
    Zstd,
}

impl Compression {
    pub fn detect(data: &[u8]) -> Option<Self> {
        match data {
            [0x1F, 0x8B, ..] => Some(Self::Gzip),
            [0x5D, 0, 0, ..] => Some(Self::Lzma),
            [0xFD, b'7', b'z', b'X', b'Z', 0, ..] => Some(Self::Xz),
            [0x28, 0xB5, 0x2F, 0xFD, ..] => Some(Self::Zstd),
            _ => data.starts_with(&LZ4_LEGACY_MAGIC).then_some(Self::Lz4Legacy),
        }
    }

    /// Unpacks one stream. Linux's build appends the size to it, which is ignored.
    pub fn unpack(self, data: &[u8], limit: u64) -> Result<Vec<u8>, Cause> {
        let output = self.unpack_start(data, limit + 1)?;
        if output.len() as u64 > limit { Err(Cause::TooLarge(limit)) } else { Ok(output) }
    }

    /// Unpacks until the stream ends or there are at least `length` bytes.
    pub fn unpack_start(self, data: &[u8], length: u64) -> Result<Vec<u8>, Cause> {
        self.decode(data, length).map_err(|error| Cause::damaged(format!("unpacking it: {error}")))
    }

    fn decode(self, data: &[u8], length: u64) -> io::Result<Vec<u8>> {
        let memory_kib = (SIZE_LIMIT / 1024) as u32;
        let reader: Box<dyn Read> = match self {
            Self::Lz4Legacy => return decode_lz4_legacy(data, length),
            Self::Gzip => Box::new(flate2::bufread::GzDecoder::new(data)),
            Self::Lzma => Box::new(lzma_rust2::LzmaReader::new_mem_limit(data, memory_kib, None)?),
            Self::Xz => Box::new(lzma_rust2::XzReader::new_mem_limit(data, false, memory_kib)),
            Self::Zstd => Box::new(zstd::Decoder::with_buffer(data)?.single_frame()),
        };
        let mut output = Vec::new();
        reader.take(length).read_to_end(&mut output)?;
        Ok(output)
    }
}

/// The format is the magic number and then blocks, each after its size. Nothing marks the end.
fn decode_lz4_legacy(mut data: &[u8], length: u64) -> io::Result<Vec<u8>> {
    let (mut output, mut block) = (Vec::new(), vec![0; LZ4_LEGACY_BLOCK]);
    while let Some((&size, rest)) = data.split_first_chunk()
        && !rest.is_empty()
        && (output.len() as u64) < length
    {
        data = rest;
        if size != LZ4_LEGACY_MAGIC {
            let packed = data.split_off(..u32::from_le_bytes(size) as usize);
            let packed = packed.ok_or(io::ErrorKind::UnexpectedEof)?;
            let size = lz4_flex::decompress_into(packed, &mut block).map_err(io::Error::other)?;
            output.extend_from_slice(&block[..size]);
        }
    }
    Ok(output)
}

#[cfg(test)]
pub mod tests {
    use std::io::Write;

    use lzma_rust2::{FilterType, LzmaOptions, LzmaWriter, XzOptions, XzWriter};

    use super::*;
    use Compression::*;

    pub const ALL: [Compression; 5] = [Gzip, Lz4Legacy, Lzma, Xz, Zstd];

    /// Compresses as Linux's build does, with the size at the end.
    pub fn pack(compression: Compression, data: &[u8]) -> Vec<u8> {
        let mut packed = Vec::new();
        match compression {
            Gzip => {
                let mut encoder = flate2::read::GzEncoder::new(data, flate2::Compression::fast());
                encoder.read_to_end(&mut packed).unwrap();
                return packed;
            }
            Lz4Legacy => {
                packed.extend(LZ4_LEGACY_MAGIC);
                for block in data.chunks(LZ4_LEGACY_BLOCK).map(lz4_flex::compress) {
                    packed.extend((block.len() as u32).to_le_bytes());
                    packed.extend(block);
                }
            }
            Lzma => {
                let options = LzmaOptions::with_preset(0);
                let mut encoder = LzmaWriter::new_use_header(&mut packed, &options, None).unwrap();
                encoder.write_all(data).unwrap();
                encoder.finish().unwrap();
            }
            Xz => {
                let mut options = XzOptions::with_preset(0);
                options.prepend_pre_filter(FilterType::BcjX86, 0);
                let mut encoder = XzWriter::new(&mut packed, options).unwrap();
                encoder.write_all(data).unwrap();
                encoder.finish().unwrap();
            }
            Zstd => packed = zstd::encode_all(data, 1).unwrap(),
        }
        packed.extend((data.len() as u32).to_le_bytes());
        packed
    }

    #[test]
    fn each_format_unpacks_whole_and_within_the_limit() {
        let data: Vec<u8> = (0..5000_u32).flat_map(|n| (n * n).to_le_bytes()).collect();
        for compression in ALL {
            let packed = pack(compression, &data);
            assert_eq!(Compression::detect(&packed), Some(compression));
            assert_eq!(compression.unpack(&packed, 20_000).unwrap(), data);
            assert!(matches!(compression.unpack(&packed, 19_999), Err(Cause::TooLarge(_))));
            let half = &packed[..packed.len() / 2];
            assert!(matches!(compression.unpack(half, 20_000), Err(Cause::Damaged(_))));
        }
    }

    #[test]
    fn lz4_joins_its_blocks() {
        let data = [vec![1; LZ4_LEGACY_BLOCK], vec![2; 99]].concat();
        assert!(Lz4Legacy.unpack(&pack(Lz4Legacy, &data), SIZE_LIMIT).unwrap() == data);
    }
}
