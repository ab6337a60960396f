//! What the commands' reports share.

use std::path::{Path, PathBuf};

use crate::failure::Failure;
use crate::results::SaveFile;

/// Text for HTML or XML, with no control characters.
pub fn escape_markup(text: &str) -> String {
    let replacements = [
        ("&", "&amp;"),
        ("<", "&lt;"),
        (">", "&gt;"),
        ("\"", "&quot;"),
        ("'", "&#39;"),
        ("\u{fffe}", ""),
        ("\u{ffff}", ""),
    ];
    replacements.into_iter().fold(ringperf_engine::printable(text), |text, (from, to)| text.replace(from, to))
}

/// A report must not replace one of the results that it was made from.
pub fn check_output<'a>(
    output: &Path,
    mut inputs: impl Iterator<Item = &'a PathBuf>,
) -> Result<SaveFile, Failure> {
    if output
        .canonicalize()
        .is_ok_and(|output| inputs.any(|input| input.canonicalize().is_ok_and(|input| input == output)))
    {
        return Err(Failure::usage(format_args!(
            "'{}' is one of the inputs; give the output another name",
            output.display()
        )));
    }
    SaveFile::check(output)
}
