//! Writing a file whole or not at all.

use std::io::Write;
use std::path::{Path, PathBuf};

use serde_json::{Value, json};
use tempfile::NamedTempFile;

use super::{MARK, VERSION};
use crate::failure::Failure;
use crate::report::json::pretty;

/// A file that has been found writable, and is not touched until [`SaveFile::write`].
#[derive(Debug)]
pub struct SaveFile(PathBuf);

/// The text of a saved result: each run's JSON document, and what was concluded from them.
pub fn saved_result(runs: &[Value], summary: &Value) -> String {
    pretty(&json!({ MARK: VERSION, "summary": summary, "runs": runs }))
}

impl SaveFile {
    pub fn check(path: &Path) -> Result<Self, Failure> {
        // Renaming over a link would replace the link.
        let file = Self(path.canonicalize().unwrap_or_else(|_| path.to_owned()));
        let writable = match file.0.metadata() {
            Ok(found) if !found.is_file() => Err(std::io::Error::other("it is not a regular file")),
            Ok(_) => std::fs::File::options().write(true).open(&file.0).map(drop),
            Err(_)
                if path.file_name().is_none()
                    || path.as_os_str().to_string_lossy().ends_with(std::path::is_separator) =>
            {
                Err(std::io::Error::other("it is not a file's name"))
            }
            Err(_) => Ok(()),
        };
        writable
            .and_then(|()| file.draft())
            .map(|_| file)
            .map_err(|cause| Failure::file("write", path, &cause))
    }

    fn draft(&self) -> std::io::Result<NamedTempFile> {
        let folder =
            self.0.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
        // A plain `open` gives the permissions that any new file would have.
        tempfile::Builder::new().prefix(".ringperf-").make_in(folder, |path| std::fs::File::create_new(path))
    }

    pub fn write(&self, text: &str) -> Result<(), Failure> {
        let write = || {
            let mut draft = self.draft()?;
            draft.write_all(text.as_bytes())?;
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
