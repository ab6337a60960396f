//! The bytes that a sender sends.

use std::fs::File;
use std::io::{self, Read};
use std::sync::OnceLock;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::time::Duration;

use crate::backend::Footprint;
use crate::backend::stream_io::is_transient;
use crate::error::{Context, Error, ErrorKind, Result};
use crate::plan::Payload;
use crate::task::PATTERN_LEN;
use crate::wire::pattern::{Seed, StreamPattern};

pub(crate) enum Source {
    /// Shared by every stream, and never changed.
    Pattern(&'static [u8]),
    /// Bytes that a TCP receiver checks.
    Seeded(StreamPattern),
    Input(Input),
}

pub(crate) enum Input {
    File(File),
    /// A pipe or a terminal, read by a thread of its own: a silent one must not hold up the stream's clock.
    Pipe {
        chunks: Receiver<io::Result<Vec<u8>>>,
        current: io::Cursor<Vec<u8>>,
    },
}

fn digits() -> &'static [u8] {
    static DIGITS: OnceLock<Vec<u8>> = OnceLock::new();
    &DIGITS.get_or_init(|| b"0123456789".repeat(PATTERN_LEN.div_ceil(10)))[..PATTERN_LEN]
}

fn random() -> &'static [u8] {
    static RANDOM: OnceLock<Vec<u8>> = OnceLock::new();
    RANDOM.get_or_init(|| {
        let mut bytes = vec![0; PATTERN_LEN];
        fastrand::fill(&mut bytes);
        bytes
    })
}

pub(super) fn seeded(seed: Seed, footprint: Footprint) -> StreamPattern {
    match footprint {
        Footprint::Least => StreamPattern::unstored(seed, footprint.block_bytes()),
        _ => StreamPattern::new(seed),
    }
}

impl Source {
    pub fn open(payload: &Payload) -> Result<Self> {
        match payload {
            Payload::Digits => Ok(Self::Pattern(digits())),
            Payload::Random => Ok(Self::Pattern(random())),
            Payload::Stdin => Input::pipe(io::stdin()).map(Self::Input),
            Payload::File(path) => {
                let failed = |cause| Error::file("read", path, &cause);
                let file = File::open(path).map_err(failed)?;
                match file.metadata().map_err(failed)? {
                    metadata if metadata.is_dir() => Err(failed(io::ErrorKind::IsADirectory.into())),
                    metadata if metadata.is_file() => Ok(Self::Input(Input::File(file))),
                    _ => Input::pipe(file).map(Self::Input),
                }
            }
        }
    }

    /// Fails as [`Source::open`] would, without taking anything from a pipe.
    pub fn check(payload: &Payload) -> Result<()> {
        match payload {
            Payload::File(path) if path.metadata().is_ok_and(|found| !found.is_file() && !found.is_dir()) => {
                Ok(())
            }
            Payload::File(_) => Self::open(payload).map(drop),
            _ => Ok(()),
        }
    }

    pub(super) fn pattern(&self) -> Option<&'static [u8]> {
        match self {
            Self::Pattern(pattern) => Some(pattern),
            Self::Seeded(_) | Self::Input(_) => None,
        }
    }
}

impl Input {
    fn pipe(mut reader: impl Read + Send + 'static) -> Result<Self> {
        let (sender, chunks) = mpsc::sync_channel(4);
        let feed = move || {
            loop {
                let mut chunk = vec![0; 128 << 10];
                let read = reader.read(&mut chunk).map(|length| {
                    chunk.truncate(length);
                    chunk
                });
                let interrupted =
                    read.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::Interrupted);
                if read.as_ref().is_ok_and(Vec::is_empty) || (!interrupted && sender.send(read).is_err()) {
                    return;
                }
            }
        };
        std::thread::Builder::new().name("input".into()).spawn(feed).doing("cannot start a thread")?;
        Ok(Self::Pipe { chunks, current: io::Cursor::default() })
    }

    /// Fills as much of `buffer` as comes without a pause of `timeout`. `None` is the end of the input.
    pub(super) fn fill(&mut self, buffer: &mut [u8], timeout: Duration) -> Result<Option<usize>> {
        let mut filled = 0;
        while filled < buffer.len() {
            match self.read(&mut buffer[filled..], timeout) {
                Ok(0) if filled == 0 => return Ok(None),
                Ok(0) => break,
                Ok(length) => filled += length,
                Err(error) if is_transient(&error) => break,
                Err(error) => {
                    return Err(Error::io("cannot read the input", &error).with_kind(ErrorKind::File));
                }
            }
        }
        Ok(Some(filled))
    }

    fn read(&mut self, buffer: &mut [u8], timeout: Duration) -> io::Result<usize> {
        match self {
            Self::File(file) => file.read(buffer),
            Self::Pipe { chunks, current } => {
                if current.position() as usize == current.get_ref().len() {
                    *current = match chunks.recv_timeout(timeout) {
                        Ok(chunk) => io::Cursor::new(chunk?),
                        Err(RecvTimeoutError::Timeout) => return Err(io::ErrorKind::WouldBlock.into()),
                        Err(RecvTimeoutError::Disconnected) => return Ok(0),
                    };
                }
                current.read(buffer)
            }
        }
    }
}
