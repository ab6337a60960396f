//! The files that a plan names.

use std::fs::File;
use std::path::Path;

use crate::error::{Error, Result};
use crate::text::decode_text;

pub(crate) fn read_text(path: &Path) -> Result<String> {
    std::fs::read(path).map(|bytes| decode_text(&bytes)).map_err(|cause| Error::file("read", path, &cause))
}

pub(crate) fn open_to_append(path: &Path) -> Result<File> {
    File::options().create(true).append(true).open(path).map_err(|cause| Error::file("write", path, &cause))
}
