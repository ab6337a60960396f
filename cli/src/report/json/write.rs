//! The one place that turns values into JSON text.

use std::io::{self, Write};

use serde::Serialize;
use serde_json::ser::{CompactFormatter, Formatter, PrettyFormatter};

/// JSON lets these stand in a string as they are, but a terminal acts on them or reorders the text around them.
fn is_unsafe(character: char) -> bool {
    matches!(character, '\u{7f}'..='\u{9f}' | '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// Takes the serializer's output, in which each write is whole characters and only strings hold any beyond ASCII.
struct Escaping<W>(W);

impl<W: Write> Write for Escaping<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if bytes.iter().all(|&byte| byte < 0x7f) {
            return self.0.write_all(bytes).map(|()| bytes.len());
        }
        for character in String::from_utf8_lossy(bytes).chars() {
            if is_unsafe(character) {
                write!(self.0, "\\u{:04x}", u32::from(character))?;
            } else {
                write!(self.0, "{character}")?;
            }
        }
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}

fn write(value: &impl Serialize, formatter: impl Formatter, out: impl Write) -> io::Result<()> {
    Ok(value.serialize(&mut serde_json::Serializer::with_formatter(Escaping(out), formatter))?)
}

/// Indented with tabs, as iperf3's is.
pub fn write_pretty(value: &impl Serialize, mut out: impl Write) -> io::Result<()> {
    write(value, PrettyFormatter::with_indent(b"\t"), &mut out)?;
    out.write_all(b"\n").and_then(|()| out.flush())
}

/// For an output that keeps its own failures.
pub fn print(value: &impl Serialize, out: impl Write) {
    let _ = write_pretty(value, out);
}

fn in_memory(write: impl FnOnce(&mut Vec<u8>) -> io::Result<()>) -> String {
    let mut text = Vec::new();
    // Writing to memory cannot fail.
    let _ = write(&mut text);
    String::from_utf8(text).unwrap_or_default()
}

pub fn pretty(value: &impl Serialize) -> String {
    in_memory(|text| write_pretty(value, text))
}

/// On one line, without its end.
pub fn compact(value: &impl Serialize) -> String {
    in_memory(|text| write(value, CompactFormatter, text))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use serde_json::{Value, json};

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded())]
        #[test]
        fn any_text_is_harmless_and_reads_back_the_same(text in "[\\x00-\\xff\u{2020}-\u{2070}\u{1f600}]{0,30}") {
            let value = json!({ &text: [&text] });
            for written in [compact(&value), pretty(&value).replace(['\n', '\t'], "")] {
                prop_assert_eq!(&ringperf_engine::printable(&written), &written);
                prop_assert_eq!(&serde_json::from_str::<Value>(&written).unwrap(), &value);
            }
        }
    }
}
