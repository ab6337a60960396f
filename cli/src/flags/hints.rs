//! What a user probably meant by a word that this command does not know.

use super::{Flag, all_flags};
use crate::Dialect;

/// iperf 2's flag, and iperf3's for the same thing, by their long names.
const EQUIVALENTS: [(&str, &str); 18] = [
    ("full-duplex", "bidir"),
    ("dualtest", "bidir"),
    ("bandwidth", "bitrate"),
    ("num", "bytes"),
    ("len", "length"),
    ("mss", "set-mss"),
    ("nodelay", "no-delay"),
    ("tcp-congestion", "congestion"),
    ("output", "logfile"),
    ("enhanced", "verbose"),
    ("fileinput", "file"),
    ("v4", "version4"),
    ("v6", "version6"),
    ("reportstyle", "json"),
    ("omit", "omit"),
    ("blockcount", "blockcount"),
    ("zerocopy", "zerocopy"),
    ("pidfile", "pidfile"),
];
/// The Jaro similarity above which a word counts as a misspelling.
const SIMILAR: f64 = 0.8;

fn is_written(flag: &Flag, word: &str) -> bool {
    match word.strip_prefix("--") {
        Some(long) => flag.is_named(long),
        None => flag.short.is_some_and(|short| word == format!("-{short}")),
    }
}

/// For a flag that only the other command has.
pub fn for_flag(word: &str, dialect: Dialect) -> Option<String> {
    let classic = dialect == Dialect::Classic;
    let (other, owner) = if classic { (Dialect::Iperf3, "iperf3") } else { (Dialect::Classic, "iperf 2") };
    let theirs = all_flags(other).find(|flag| is_written(flag, word) && !flag.help.is_empty())?;
    let mut pairs = EQUIVALENTS.into_iter().map(|(old, new)| if classic { (old, new) } else { (new, old) });
    Some(match pairs.find(|pair| pair.1 == theirs.long) {
        Some((ours, _)) => {
            format!("did you mean --{ours}? {word} is {owner}'s flag, which {} takes", other.program())
        }
        None => format!("it is {owner}'s flag, which {} takes", other.program()),
    })
}

/// For a first word that is no flag and no subcommand.
pub fn for_word(word: &str, program: &str, subcommands: &[String]) -> String {
    let scored = subcommands.iter().map(|name| (strsim::jaro(word, name), name));
    match scored.filter(|(score, _)| *score > SIMILAR).max_by(|first, second| first.0.total_cmp(&second.0)) {
        Some((_, name)) => format!("unknown command '{word}'; did you mean `{program} {name}`?"),
        None => format!("unknown command '{word}'; to test against that host, use `{program} -c {word}`"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_equivalent_is_a_flag() {
        for (old, new) in EQUIVALENTS {
            assert!(all_flags(Dialect::Classic).any(|flag| flag.long == old), "{old}");
            assert!(all_flags(Dialect::Iperf3).any(|flag| flag.long == new), "{new}");
        }
    }
}
