//! `--hide-ips`: what stands for a host in a report that is to be published.

use std::net::IpAddr;

use serde_json::Value;

pub const HOST: &str = "(**hidden**)";

/// Its last part stays, which tells the streams apart.
pub fn address(address: IpAddr) -> String {
    match address {
        IpAddr::V4(address) => format!("*.*.*.{}", address.octets()[3]),
        IpAddr::V6(address) => format!("*::{:x}", address.segments()[7]),
    }
}

/// A word with an address at its start, which a port or the end of a sentence may follow.
fn in_word(word: &str) -> Option<String> {
    let ends = word.match_indices([':', '.']).map(|(place, _)| place).chain([word.len()]);
    ends.rev().find_map(|end| Some(address(word[..end].parse().ok()?) + &word[end..]))
}

/// A message, with each address in it hidden.
pub fn in_text(text: &str) -> String {
    let ends_word = |letter: char| !letter.is_ascii_alphanumeric() && !".:".contains(letter);
    let hide = |piece: &str| {
        let word = piece.trim_end_matches(ends_word);
        in_word(word).map_or_else(|| piece.to_owned(), |hidden| hidden + &piece[word.len()..])
    };
    text.split_inclusive(ends_word).map(hide).collect()
}

/// The keys that name a host: the peer's, and this one's among the words about its system.
const NAMING_KEYS: [&str; 2] = ["host", "system_info"];

pub fn in_json(value: &mut Value) {
    match value {
        Value::String(text) => *text = in_text(text),
        Value::Array(items) => items.iter_mut().for_each(in_json),
        Value::Object(members) => {
            for (key, member) in members {
                if NAMING_KEYS.contains(&key.as_str()) {
                    *member = HOST.into();
                } else {
                    in_json(member);
                }
            }
        }
        _ => {}
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn addresses_go_and_the_rest_stays() {
        let cases = [
            ("refused 198.18.0.7:5001: it is busy", "refused *.*.*.7:5001: it is busy"),
            ("[2001:db8::1:2f%3]:5001 and fd00::2.", "[*::2f%3]:5001 and *::2."),
            ("né '198.18.0.200'; 2.2.1 at 12:30:45, 0.5 s", "né '*.*.*.200'; 2.2.1 at 12:30:45, 0.5 s"),
        ];
        for (text, hidden) in cases {
            assert_eq!(in_text(text), hidden);
        }
    }
}
