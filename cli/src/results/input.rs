//! A result file as a stream of UTF-8 with plain line ends, so that no more than a chunk is in memory.

use std::cell::Cell;
use std::io::{self, BufRead, Read};

use ringperf_engine::decode_text;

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
pub struct Allowance(Cell<u64>);

impl Allowance {
    pub fn new() -> Self {
        Self(Cell::new(MAX_GAP))
    }

    pub fn renew(&self) {
        self.0.set(MAX_GAP);
    }

    pub fn lift(&self) {
        self.0.set(u64::MAX);
    }

    fn spend(&self, bytes: u64) -> io::Result<()> {
        self.0.get().checked_sub(bytes).map(|left| self.0.set(left)).ok_or_else(|| {
            io::Error::other(format!(
                "it has over {} MiB in a row that is no part of a result; {EXPECTED}",
                MAX_GAP >> 20
            ))
        })
    }
}

pub const EXPECTED: &str = "give a file from --save, or the output of iperf3 -J";

#[derive(Clone, Copy, PartialEq, Eq)]
enum Encoding {
    /// UTF-8, or a legacy code page. They all agree on the ASCII of JSON's keys and numbers.
    Bytes,
    Utf16Little,
    Utf16Big,
}

impl Encoding {
    fn of(start: &[u8]) -> Self {
        match start {
            [0xFF, 0xFE, ..] | [1..=0x7F, 0, _, 0, ..] => Self::Utf16Little,
            [0xFE, 0xFF, ..] | [0, 1..=0x7F, 0, ..] => Self::Utf16Big,
            _ => Self::Bytes,
        }
    }

    fn byte_order_mark(self) -> &'static [u8] {
        match self {
            Self::Bytes => b"\xEF\xBB\xBF",
            Self::Utf16Little => b"\xFF\xFE",
            Self::Utf16Big => b"\xFE\xFF",
        }
    }

    /// The longest start of `bytes` that ends outside any character, escape or CRLF.
    fn whole_length(self, bytes: &[u8]) -> usize {
        let width = if self == Self::Bytes { 1 } else { 2 };
        let last = bytes.chunks_exact(width).rposition(|unit| match (self, unit) {
            (Self::Bytes, [ascii]) | (Self::Utf16Little, [ascii, 0]) | (Self::Utf16Big, [0, ascii]) => {
                *ascii < b'@' && !b"\"\r".contains(ascii)
            }
            _ => false,
        });
        last.map_or(bytes.len() / width, |last| last + 1) * width
    }
}

/// In Shift JIS, GBK and Big5, the second byte of a character can be a backslash, which JSON would take
/// for an escape. The character is lost anyway, so they go too, unless they keep a quote inside its string.
fn without_trail_backslashes(text: &str) -> String {
    let (mut mended, mut rest) = (String::with_capacity(text.len()), text);
    while let Some((before, after)) = rest.split_once('\\') {
        mended += before;
        let is_trail = before.ends_with(|last: char| !last.is_ascii());
        rest = if is_trail { after.trim_start_matches('\\') } else { after };
        let inner_quote =
            rest.strip_prefix('"').is_some_and(|next| !next.starts_with([',', '}', ']', '\r', '\n']));
        mended.extend((!is_trail || inner_quote).then_some('\\'));
    }
    mended + rest
}

pub struct Input<'a, R> {
    source: io::Take<R>,
    allowance: &'a Allowance,
    encoding: Option<Encoding>,
    undecoded: Vec<u8>,
    text: Vec<u8>,
    position: usize,
    /// The line of the next byte, from 1.
    pub line: u64,
    /// Whether some of it was in a legacy code page.
    pub legacy: bool,
}

impl<'a, R: Read> Input<'a, R> {
    pub fn new(source: R, limit: u64, allowance: &'a Allowance) -> Self {
        Self {
            source: source.take(limit + 1),
            allowance,
            encoding: None,
            undecoded: Vec::new(),
            text: vec![b'\n'],
            position: 1,
            line: 1,
            legacy: false,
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
        let mut ended = false;
        while self.text.len() == 1 && !ended {
            let length = self.source.by_ref().take(CHUNK).read_to_end(&mut self.undecoded)? as u64;
            if self.source.limit() == 0 {
                return Err(too_large());
            }
            self.allowance.spend(length)?;
            ended = length < CHUNK;
            let is_first = self.encoding.is_none();
            let text = self.decode(ended);
            if is_first && text.chars().take_while(|&character| character != '{').any(|first| first == '\0') {
                return Err(io::Error::other(format!(
                    "it is binary data, not JSON in UTF-8 or UTF-16; unpack it if it is compressed, or {EXPECTED}"
                )));
            }
            self.text.extend(text.as_bytes());
        }
        Ok(())
    }

    fn decode(&mut self, ended: bool) -> String {
        let encoding = *self.encoding.get_or_insert_with(|| Encoding::of(&self.undecoded));
        let length = if ended { self.undecoded.len() } else { encoding.whole_length(&self.undecoded) };
        let bytes = [encoding.byte_order_mark(), &self.undecoded[..length]].concat();
        self.undecoded.drain(..length);
        let mut text = decode_text(&bytes);
        if encoding == Encoding::Bytes && str::from_utf8(&bytes).is_err() {
            (self.legacy, text) = (true, without_trail_backslashes(&text));
        }
        if text.contains('\r') { text.replace("\r\n", "\n").replace('\r', "\n") } else { text }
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
