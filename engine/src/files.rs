//! The files that a plan names.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use crate::error::{Error, Result};
use crate::text::decode_text;

/// A key takes a few KiB, and this holds over 100,000 users.
const MAX_TEXT: u64 = 16 << 20;

/// A key, or a list of users.
pub(crate) fn read_text(path: &Path) -> Result<String> {
    let read = || {
        let mut bytes = Vec::new();
        File::open(path)?.take(MAX_TEXT + 1).read_to_end(&mut bytes)?;
        if bytes.len() as u64 > MAX_TEXT {
            return Err(io::Error::other(format!(
                "it is larger than {} MiB, the limit for a key or a list of users; check the file's name",
                MAX_TEXT >> 20
            )));
        }
        Some(decode_text(&bytes)).filter(|text| !text.contains('\0')).ok_or_else(|| {
            io::Error::other(
                "it has zero bytes, so it is binary data, or UTF-16 without a byte-order mark; save it as UTF-8 text",
            )
        })
    };
    read().map_err(|cause| Error::file("read", path, &cause))
}

pub(crate) fn open_to_append(path: &Path) -> Result<File> {
    File::options().create(true).append(true).open(path).map_err(|cause| Error::file("write", path, &cause))
}
