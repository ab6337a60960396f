//! The HOSTS file: a line `NAME [ADDRESS]` for each host.

use std::collections::HashMap;
use std::io::Read;
use std::net::IpAddr;
use std::path::Path;

use ringperf_engine::decode_text;

use crate::failure::Failure;

const MAX_FILE: u64 = 1 << 20;
const MAX_HOSTS: usize = 4096;
const MAX_WORD: usize = 300;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct HostLine {
    /// For the launcher.
    pub name: String,
    /// An address, or a name that the hosts look up.
    pub address: String,
}

pub fn read(path: &Path) -> Result<Vec<HostLine>, Failure> {
    let (mut bytes, is_stdin) = (Vec::new(), path == Path::new("-"));
    let read = match is_stdin {
        true => std::io::stdin().take(MAX_FILE + 1).read_to_end(&mut bytes),
        false => std::fs::File::open(path).and_then(|file| file.take(MAX_FILE + 1).read_to_end(&mut bytes)),
    };
    let parsed = match read.map_err(|cause| Failure::file("read", path, &cause))? as u64 {
        ..=MAX_FILE => parse(&decode_text(&bytes)),
        _ => Err("it is larger than 1 MiB; give a list with a line NAME [ADDRESS] for each host".into()),
    };
    let source = if is_stdin { "standard input".to_owned() } else { format!("'{}'", path.display()) };
    parsed.map_err(|problem| Failure::usage(format_args!("{source}: {problem}")))
}

/// ssh and its like hand their words to a shell, so a name holds nothing that a shell or getopt acts on.
fn is_plain(word: &str, punctuation: &str) -> bool {
    word.len() <= MAX_WORD
        && !word.starts_with(['-', '@', '/', '.'])
        && word.chars().all(|letter| letter.is_ascii_alphanumeric() || punctuation.contains(letter))
}

/// An address in its one spelling, or a name that can be looked up.
fn address(word: &str) -> Option<String> {
    let bare = word.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')).unwrap_or(word);
    match bare.parse::<IpAddr>().map(|address| address.to_canonical()) {
        Ok(address) => (!address.is_unspecified() && !address.is_multicast()).then(|| address.to_string()),
        // The C library reads 10.1 and 010.0.0.1 as addresses that no one meant.
        Err(_) if word.chars().all(|letter| letter.is_ascii_digit() || letter == '.') => None,
        Err(_) => is_plain(word, "._-").then(|| word.to_ascii_lowercase()),
    }
}

fn parse_line(line: &str) -> Result<Option<HostLine>, String> {
    let words: Vec<&str> = line.split_whitespace().take_while(|word| !word.starts_with('#')).collect();
    let (name, tested) = match words[..] {
        [] => return Ok(None),
        [name] => (name, name.rsplit(['@', '/']).next().unwrap_or(name)),
        [name, tested] => (name, tested),
        _ => return Err(format!("'{:.80}' has more than two words; write NAME [ADDRESS]", line.trim())),
    };
    if !is_plain(name, "._-@:/") {
        return Err(format!(
            "'{name:.80}' is no host name; use ASCII letters and digits, with . _ - @ : / between them"
        ));
    }
    let address = address(tested).ok_or_else(|| {
        format!("'{tested:.80}' is not the address of a host; write NAME ADDRESS, as in 'node1 192.0.2.1'")
    })?;
    Ok(Some(HostLine { name: name.to_owned(), address }))
}

fn parse(text: &str) -> Result<Vec<HostLine>, String> {
    if text.contains('\0') {
        return Err("it has zero bytes, like UTF-16 without a byte order mark; save it as UTF-8".into());
    }
    let (mut hosts, mut first_lines) = (Vec::new(), HashMap::new());
    for (line, number) in text.replace("\r\n", "\n").split(['\n', '\r']).zip(1_u64..) {
        let Some(host) = parse_line(line).map_err(|problem| format!("line {number}: {problem}"))? else {
            continue;
        };
        for (kind, word) in [("name", &host.name), ("address", &host.address)] {
            if let Some(first) = first_lines.insert((kind, word.clone()), number) {
                return Err(format!(
                    "line {number}: the {kind} '{word}' is a duplicate of line {first}; list each host once"
                ));
            }
        }
        hosts.push(host);
    }
    match hosts.len() {
        2..=MAX_HOSTS => Ok(hosts),
        count => Err(format!(
            "it lists {count} host(s), and a mesh has 2 to {MAX_HOSTS}; write a line NAME [ADDRESS] for each"
        )),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    #[test]
    fn a_file_is_read_as_people_write_it() {
        let text = "\u{feff}# rack 1\r\n\r\n ci@Node1 \r\npod/b\t[fd00:0::2] # slow\rc\u{a0}192.0.2.3";
        let hosts = parse(&decode_text(text.as_bytes())).unwrap();
        let found: Vec<_> = hosts.iter().map(|host| (&host.name[..], &host.address[..])).collect();
        assert_eq!(found, [("ci@Node1", "node1"), ("pod/b", "fd00::2"), ("c", "192.0.2.3")]);
    }

    #[test]
    fn utf16_is_read_or_named() {
        for unit in [u16::to_le_bytes, u16::to_be_bytes] {
            let read =
                |text: &str| parse(&decode_text(&text.encode_utf16().flat_map(unit).collect::<Vec<_>>()));
            assert_eq!(read("\u{feff}#\u{8282}\r\na\r\nb\r\n"), parse("a\nb"));
            assert!(read("a\nb\n").unwrap_err().contains("UTF-16"));
        }
    }

    #[test]
    fn a_bad_line_is_named() {
        for (text, problem) in [
            ("a\n\na 192.0.2.1", "line 3: the name 'a' is a duplicate of line 1"),
            ("a ::1\nb 0::1", "line 2: the address '::1' is a duplicate of line 1"),
            ("a\nb c d", "line 2: 'b c d' has more than two words"),
            ("a\n-v", "line 2: '-v' is no host name"),
            ("a,192.0.2.1\nb", "line 1: 'a,192.0.2.1' is no host name"),
            ("a 192.0.2.300\nb", "line 1: '192.0.2.300' is not the address"),
            ("a 192.0.2.1:22\nb", "line 1: '192.0.2.1:22' is not the address"),
            ("a 0.0.0.0\nb", "line 1: '0.0.0.0' is not the address"),
            ("a\n", "lists 1 host"),
        ] {
            assert!(parse(text).unwrap_err().contains(problem), "{text}");
        }
    }

    proptest! {
        #![proptest_config(crate::seeded())]
        #[test]
        fn a_name_is_one_word_to_a_shell_and_no_option(name in "[a-c]{0,2}[ -~][a-c]{0,2}") {
            if let Ok(Some(host)) = parse_line(&format!("{name} 192.0.2.1")) {
                prop_assert_eq!(shlex::try_quote(&host.name).unwrap(), &host.name[..]);
                prop_assert!(!host.name.starts_with('-'));
            }
        }
    }
}
