//! Big-endian fields in byte buffers.

use crate::units::Stamp;

/// Marks everything that ringperf adds to the classic wire.
pub(crate) const MAGIC: u32 = u32::from_be_bytes(*b"RPF1");

/// Big-endian fields at fixed offsets. A field past the end reads as zero, as short headers mean it.
pub(crate) trait Fields {
    fn array_at<const N: usize>(&self, offset: usize) -> [u8; N];

    #[inline]
    fn u16_at(&self, offset: usize) -> u16 {
        u16::from_be_bytes(self.array_at(offset))
    }

    #[inline]
    fn u32_at(&self, offset: usize) -> u32 {
        u32::from_be_bytes(self.array_at(offset))
    }

    #[inline]
    fn u64_at(&self, offset: usize) -> u64 {
        u64::from_be_bytes(self.array_at(offset))
    }

    #[inline]
    fn stamp_at(&self, offset: usize) -> Stamp {
        Stamp::from_parts(self.u32_at(offset), self.u32_at(offset + 4))
    }
}

impl Fields for [u8] {
    #[inline]
    fn array_at<const N: usize>(&self, offset: usize) -> [u8; N] {
        self.get(offset..).and_then(<[u8]>::first_chunk).copied().unwrap_or([0; N])
    }
}

/// The writing side of [`Fields`]. The caller sizes the buffer.
pub(crate) trait FieldsMut {
    fn put(&mut self, offset: usize, bytes: &[u8]);

    #[inline]
    fn put_u16(&mut self, offset: usize, value: u16) {
        self.put(offset, &value.to_be_bytes());
    }

    #[inline]
    fn put_u32(&mut self, offset: usize, value: u32) {
        self.put(offset, &value.to_be_bytes());
    }

    #[inline]
    fn put_u64(&mut self, offset: usize, value: u64) {
        self.put(offset, &value.to_be_bytes());
    }

    #[inline]
    fn put_stamp(&mut self, offset: usize, stamp: Stamp) {
        let (seconds, micros) = stamp.parts();
        self.put_u32(offset, seconds);
        self.put_u32(offset + 4, micros);
    }
}

impl FieldsMut for [u8] {
    #[inline]
    fn put(&mut self, offset: usize, bytes: &[u8]) {
        self[offset..offset + bytes.len()].copy_from_slice(bytes);
    }
}

pub(crate) fn saturate_u32(value: u64) -> u32 {
    u32::try_from(value).unwrap_or(u32::MAX)
}
