//! The headers of a message that a listener read, kept without the payload.

use super::datagram::HEADER_LEN;
use crate::units::Moment;

/// Enough of a datagram for any header, and for any settings.
const KEPT: usize = 304;

/// Of one datagram, or of several that the kernel joined.
#[derive(Clone, Debug)]
pub(crate) struct Headers {
    pub arrived: Moment,
    /// The type of service, where the system tells it.
    pub tos: Option<u8>,
    first: [u8; KEPT],
    /// The size of each datagram; the last may be shorter.
    pub size: usize,
    total: usize,
    /// The headers of the datagrams after the first.
    others: Vec<[u8; HEADER_LEN]>,
}

fn start_of<const N: usize>(datagram: &[u8]) -> [u8; N] {
    let (mut start, length) = ([0; N], datagram.len().min(N));
    start[..length].copy_from_slice(&datagram[..length]);
    start
}

impl Headers {
    /// `segment` is the size of each datagram, where several were joined.
    pub fn new(bytes: &[u8], segment: Option<usize>, arrived: Moment) -> Self {
        let size = segment.unwrap_or(bytes.len()).min(bytes.len());
        let others = bytes.chunks(size.max(1)).skip(1).map(start_of).collect();
        Self { arrived, tos: None, first: start_of(bytes), size, total: bytes.len(), others }
    }

    pub fn with_tos(self, tos: Option<u8>) -> Self {
        Self { tos, ..self }
    }

    /// Roughly the bytes that it takes.
    pub fn memory(&self) -> usize {
        size_of::<Self>() + size_of_val(&self.others[..])
    }

    /// The start of the first datagram.
    pub fn first(&self) -> &[u8] {
        &self.first[..self.size.min(KEPT)]
    }

    /// Each datagram's start, and its whole length.
    pub fn datagrams(&self) -> impl Iterator<Item = (&[u8], usize)> {
        let others = self.others.iter().zip(1..).map(|(header, index): (_, usize)| {
            let length = self.size.min(self.total - index * self.size);
            (&header[..length.min(HEADER_LEN)], length)
        });
        std::iter::once((self.first(), self.size)).chain(others)
    }
}
