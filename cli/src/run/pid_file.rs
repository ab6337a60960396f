//! The file that holds this process's id while it runs.

use std::path::{Path, PathBuf};

use crate::failure::Failure;
use crate::program::Program;
use crate::{Dialect, sys};

#[derive(Debug)]
pub struct PidFile(PathBuf);

impl PidFile {
    pub fn create(path: &Path, program: Program) -> Result<Self, Failure> {
        // iperf3 writes no newline.
        let end = if program.stands_in_for(Dialect::Iperf3) { "" } else { "\n" };
        // Something other than a pid file may be named by mistake, and must not be lost.
        let old = if path.is_file() { std::fs::read(path).unwrap_or_default() } else { Vec::new() };
        let old = ringperf_engine::decode_text(&old);
        match old.trim().parse::<u32>() {
            Ok(id) if id != std::process::id() && sys::is_running(id) => Err(Failure::other(format_args!(
                "'{}' belongs to process {id}, which still runs; stop it, or name another pid file",
                path.display()
            ))),
            Err(_) if !old.trim().is_empty() => Err(Failure::other(format_args!(
                "'{}' holds something other than a process id; remove it, or name another pid file",
                path.display()
            ))),
            _ => std::fs::write(path, format!("{}{end}", std::process::id()))
                .map(|()| Self(path.to_owned()))
                .map_err(|cause| Failure::file("write", path, &cause)),
        }
    }

    /// Removes the file, for an exit that runs no destructors.
    pub fn remover(&self) -> impl Fn() + Send + use<> {
        let path = self.0.clone();
        move || drop(path.is_file().then(|| std::fs::remove_file(&path)))
    }
}

impl Drop for PidFile {
    fn drop(&mut self) {
        self.remover()();
    }
}
