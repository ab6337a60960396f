//! A result file as a stream of UTF-8 with plain line ends, so that no more than a chunk is in memory.

use std::cell::Cell;
use std::io::{self, BufRead, Read};

use encoding_rs_io::{DecodeReaderBytes, DecodeReaderBytesBuilder};

/// Admits a day's test with 100 streams at `-i 1`, or with 8 streams at `-i 0.1`.
pub const MAX_FILE: u64 = 4 << 30;
/// The most text between one interval or run and the next. The totals of 8,192 streams take 8 MB.
const MAX_GAP: u64 = 64 << 20;
const CHUNK: u64 = 64 << 10;

pub fn too_large() -> io::Error {
    io::Error::other(format!(
        "it is larger than {} GiB, the limit for a result file; test with a longer -i, or split the log",
        MAX_FILE >> 30
    ))
}

/// How much more text may pass before the next interval or run. It ends input that would never give one.
pub struct Allowance {
    left: Cell<u64>,
    spent: Cell<u64>,
}

impl Allowance {
    pub fn new() -> Self {
        Self { left: Cell::new(MAX_GAP), spent: Cell::new(0) }
    }

    pub fn renew(&self) {
        self.left.set(MAX_GAP);
    }

    /// For the server's own report, which is about as long as the client's.
    pub fn widen(&self) {
        self.left.set(MAX_GAP + 2 * self.spent.get());
    }

    fn spend(&self, bytes: u64) -> io::Result<()> {
        self.spent.set(self.spent.get() + bytes);
        self.left.get().checked_sub(bytes).map(|left| self.left.set(left)).ok_or_else(|| {
            io::Error::other(format!(
                "it has over {} MiB in a row that is no part of a result; {EXPECTED}",
                MAX_GAP >> 20
            ))
        })
    }
}

pub const EXPECTED: &str = "give a file from --save, or the output of iperf3 -J";

pub struct Input<'a, R> {
    source: DecodeReaderBytes<Limited<R>, Vec<u8>>,
    allowance: &'a Allowance,
    text: Vec<u8>,
    position: usize,
    after_return: bool,
    /// The line of the next byte, from 1.
    pub line: u64,
    /// Whether some of it could not be decoded.
    pub garbled: bool,
}

/// A source that fails once it has given more than its limit.
struct Limited<R>(io::Take<R>);

impl<R: Read> Read for Limited<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = self.0.read(buffer)?;
        if self.0.limit() == 0 { Err(too_large()) } else { Ok(length) }
    }
}

impl<'a, R: Read> Input<'a, R> {
    pub fn new(source: R, limit: u64, allowance: &'a Allowance) -> Self {
        let source = Limited(source.take(limit + 1));
        Self {
            source: DecodeReaderBytesBuilder::new()
                .encoding(Some(encoding_rs::UTF_8))
                .bom_override(true)
                .build(source),
            allowance,
            text: vec![b'\n'],
            position: 1,
            after_return: false,
            line: 1,
            garbled: false,
        }
    }

    /// The last two bytes that were read.
    pub fn last_bytes(&self) -> &[u8] {
        &self.text[self.position.saturating_sub(2)..self.position]
    }

    /// Takes back the last byte, which must not be a line's end.
    pub fn step_back(&mut self) {
        self.position -= 1;
    }

    /// Leaves nothing to read only at the end of the source.
    #[cold]
    fn refill(&mut self) -> io::Result<()> {
        self.text.drain(..self.position - 1);
        self.position = 1;
        while self.text.len() == 1 {
            let chunk = self.next_chunk()?;
            if chunk.is_empty() {
                break;
            }
            self.allowance.spend(chunk.len() as u64)?;
            if chunk.contains('\0') {
                return Err(io::Error::other(format!(
                    "it has zero bytes, so it is binary data, or UTF-16 without a byte-order mark; \
                     unpack it if it is compressed, save it as UTF-8, or {EXPECTED}"
                )));
            }
            self.garbled |= chunk.contains(char::REPLACEMENT_CHARACTER);
            let split_line_end = self.after_return && chunk.starts_with('\n');
            self.after_return = chunk.ends_with('\r');
            // Files that were joined have a byte-order mark at each joint.
            let text = chunk[usize::from(split_line_end)..].replace('\u{feff}', "");
            self.text.extend(text.replace("\r\n", "\n").replace('\r', "\n").as_bytes());
        }
        Ok(())
    }

    /// Whole characters; none at the end.
    fn next_chunk(&mut self) -> io::Result<String> {
        let mut bytes = Vec::new();
        self.source.by_ref().take(CHUNK).read_to_end(&mut bytes)?;
        while str::from_utf8(&bytes).is_err() && self.source.by_ref().take(1).read_to_end(&mut bytes)? > 0 {}
        String::from_utf8(bytes).map_err(io::Error::other)
    }
}

impl<R: Read> BufRead for Input<'_, R> {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        if self.position == self.text.len() {
            self.refill()?;
        }
        Ok(&self.text[self.position..])
    }

    fn consume(&mut self, length: usize) {
        self.line +=
            self.text[self.position..][..length].iter().filter(|&&byte| byte == b'\n').count() as u64;
        self.position += length;
    }
}

/// One byte at a time, which is how the JSON parser asks.
impl<R: Read> Read for Input<'_, R> {
    #[inline]
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let Some((&byte, first)) = self.fill_buf()?.first().zip(buffer.first_mut()) else { return Ok(0) };
        *first = byte;
        self.line += u64::from(byte == b'\n');
        self.position += 1;
        Ok(1)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    fn text_of(source: impl Read, limit: u64) -> Result<String, String> {
        let mut text = String::new();
        let read = Input::new(source, limit, &Allowance::new()).read_to_string(&mut text);
        read.map(|_| text).map_err(|error| error.to_string())
    }

    #[test]
    fn a_stream_is_refused_as_soon_as_it_passes_the_limit() {
        assert_eq!(text_of(&b"12345"[..], 5), Ok("12345".to_owned()));
        assert!(text_of(io::repeat(b' '), 5).unwrap_err().contains("larger than"));
    }

    proptest! {
        #![proptest_config(ProptestConfig { cases: 24, ..crate::seeded() })]
        #[test]
        fn text_is_the_same_wherever_a_chunk_ends(piece in "1(é|表|😀|\r\n|\"|a){1,9}") {
            let text = piece.repeat(CHUNK as usize / piece.len() + 9);
            let utf16 = |bytes: fn(u16) -> [u8; 2]| format!("\u{feff}{text}").encode_utf16().flat_map(bytes).collect();
            for bytes in [text.clone().into_bytes(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)] {
                prop_assert!(text_of(&bytes[..], MAX_FILE) == Ok(text.replace('\r', "")));
            }
        }
    }
}
