//! Writing a file whole or not at all.

use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};

use serde::Serialize;
use serde_json::Value;
use tempfile::NamedTempFile;

use super::format::VERSION;
use crate::failure::Failure;
use crate::report::json::write_pretty;

/// A file that has been found writable, and is not touched until [`SaveFile::write`].
#[derive(Debug)]
pub struct SaveFile(pub(super) PathBuf);

/// What a file is written from.
pub trait Contents {
    fn write_to(&self, out: impl Write) -> io::Result<()>;
}

impl Contents for String {
    fn write_to(&self, mut out: impl Write) -> io::Result<()> {
        out.write_all(self.as_bytes())
    }
}

#[derive(Serialize)]
struct SavedResult<'a, D> {
    ringperf_result: u64,
    summary: &'a Value,
    runs: &'a [D],
}

impl<D: Serialize> Contents for SavedResult<'_, D> {
    fn write_to(&self, out: impl Write) -> io::Result<()> {
        write_pretty(self, BufWriter::new(out))
    }
}

/// A saved result: each run's JSON document, and what was concluded from them.
pub fn saved_result<'a>(runs: &'a [impl Serialize], summary: &'a Value) -> impl Contents {
    SavedResult { ringperf_result: VERSION, summary, runs }
}

impl SaveFile {
    pub fn check(path: &Path) -> Result<Self, Failure> {
        // Renaming over a link would replace the link.
        let file = Self(path.canonicalize().unwrap_or_else(|_| path.to_owned()));
        let writable = match file.0.metadata() {
            Ok(found) if !found.is_file() => Err(io::Error::other("it is not a regular file")),
            Ok(_) => std::fs::File::options().write(true).open(&file.0).map(drop),
            Err(_)
                if path.file_name().is_none()
                    || path.as_os_str().to_string_lossy().ends_with(std::path::is_separator) =>
            {
                Err(io::Error::other("it is not a file name"))
            }
            Err(_) => Ok(()),
        };
        writable
            .and_then(|()| file.draft())
            .map(|_| file)
            .map_err(|cause| Failure::file("write", path, &cause))
    }

    /// Whether both name one file, which need not exist yet.
    pub fn is_same(&self, other: &Self) -> bool {
        self.0.file_name() == other.0.file_name()
            && self.folder().canonicalize().ok() == other.folder().canonicalize().ok()
    }

    fn folder(&self) -> &Path {
        self.0.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."))
    }

    fn draft(&self) -> io::Result<NamedTempFile> {
        // A plain `open` gives the permissions that any new file would have.
        tempfile::Builder::new()
            .prefix(".ringperf-")
            .make_in(self.folder(), |path| std::fs::File::create_new(path))
    }

    pub fn write(&self, contents: &impl Contents) -> Result<(), Failure> {
        let write = || {
            let mut draft = self.draft()?;
            contents.write_to(&mut draft)?;
            self.0
                .metadata()
                .into_iter()
                .try_for_each(|old| draft.as_file().set_permissions(old.permissions()))?;
            draft.as_file().sync_all()?;
            draft.persist(&self.0).map(drop).map_err(|failed| failed.error)
        };
        write().map_err(|cause| Failure::file("write", &self.0, &cause))
    }
}
