//! Saves what an interrupted command had measured, without replacing a complete result.

use std::path::{Path, PathBuf};

use super::check::Check;
use super::mesh::Mesh;
use super::read::read;
use super::save::{Contents, SaveFile};
use super::summary::Ending;
use crate::failure::Failure;

/// Whether it is absent, empty, or only an earlier interrupted result.
fn is_replaceable(path: &Path) -> bool {
    match path.metadata() {
        Ok(found) if found.len() > 0 => read(path).is_ok_and(|file| {
            let mut runs = file.runs.iter();
            file.mesh.as_ref().is_some_and(Mesh::is_interrupted)
                || file.check.as_ref().is_some_and(Check::is_interrupted)
                || (file.is_saved_alone && runs.any(|run| run.ending == Ending::Interrupted))
        }),
        _ => true,
    }
}

/// `base.interrupted.json` for `base.json`, and then `base.interrupted-2.json`.
fn beside(path: &Path, attempt: u32) -> PathBuf {
    let mut name = path.file_stem().unwrap_or_default().to_owned();
    name.push(if attempt == 1 { ".interrupted".to_owned() } else { format!(".interrupted-{attempt}") });
    if let Some(extension) = path.extension() {
        name.push(".");
        name.push(extension);
    }
    path.with_file_name(name)
}

/// Returns a line that says where it is.
pub fn save_interrupted(file: &SaveFile, contents: &impl Contents) -> Result<String, Failure> {
    let mut path = file.0.clone();
    let mut attempt = 0;
    while !is_replaceable(&path) {
        attempt += 1;
        path = beside(&file.0, attempt);
    }
    SaveFile::check(&path)?.write(contents)?;
    let kept = if attempt > 0 { format!("; '{}' is unchanged", file.0.display()) } else { String::new() };
    Ok(format!("what was measured is saved in '{}', marked as interrupted{kept}", path.display()))
}
