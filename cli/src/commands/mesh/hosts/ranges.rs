//! Many hosts in one word: `node[01-06,9],gpu1` as Slurm and pdsh write it, and `node[01:06]` as Ansible does.

use std::net::IpAddr;

use super::MAX_HOSTS;

/// Splits at the separators that are outside brackets and double quotes.
pub fn split(text: &str, is_separator: impl Fn(char) -> bool) -> impl Iterator<Item = &str> {
    let (mut in_brackets, mut in_quotes) = (false, false);
    let parts = text.split(move |letter: char| {
        in_brackets = (in_brackets || letter == '[') && letter != ']';
        in_quotes ^= letter == '"';
        !in_brackets && !in_quotes && is_separator(letter)
    });
    parts.map(|part| part.trim().trim_matches('"').trim())
}

pub fn unbracketed(word: &str) -> &str {
    word.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')).unwrap_or(word)
}

fn too_many() -> String {
    format!("it names over {MAX_HOSTS} hosts, which is the most in a mesh")
}

/// What stands between two brackets. A leading zero gives the width.
fn numbers(ranges: &str) -> Result<Vec<String>, String> {
    let mut numbers = Vec::new();
    for range in ranges.split(',').map(str::trim) {
        let (first, last) = range.split_once(['-', ':']).unwrap_or((range, range));
        let number =
            |text: &str| text.parse::<u32>().ok().filter(|_| !text.starts_with('+') && text.len() <= 10);
        let (low, high) =
            (number(first).zip(number(last)).filter(|(low, high)| low <= high)).ok_or_else(|| {
                format!("'[{range:.40}]' is no range; write numbers from low to high, as in node[01-06,09]")
            })?;
        if numbers.len() as u64 + u64::from(high - low) >= MAX_HOSTS as u64 {
            return Err(too_many());
        }
        numbers.extend((low..=high).map(|number| format!("{number:0width$}", width = first.len())));
    }
    Ok(numbers)
}

fn expand_one(word: &str) -> Result<Vec<String>, String> {
    if unbracketed(word).parse::<IpAddr>().is_ok() {
        return Ok(vec![unbracketed(word).to_owned()]);
    }
    let mut names = vec![String::new()];
    let mut rest = word;
    while let Some((before, after)) = rest.split_once('[') {
        let (ranges, after) =
            after.split_once(']').ok_or_else(|| format!("'{word:.80}' has a [ without its ]"))?;
        let numbers = numbers(ranges)?;
        if names.len() * numbers.len() > MAX_HOSTS {
            return Err(too_many());
        }
        if names[0].len() + before.len() > super::MAX_WORD {
            return Err(format!("'{word:.80}' is too long for a host"));
        }
        names = names
            .iter()
            .flat_map(|name| numbers.iter().map(move |number| format!("{name}{before}{number}")))
            .collect();
        rest = after;
    }
    if rest.len() > super::MAX_WORD {
        return Err(format!("'{word:.80}' is too long for a host"));
    }
    Ok(names.into_iter().map(|name| name + rest).collect())
}

pub fn expand(list: &str) -> Result<Vec<String>, String> {
    let mut names = Vec::new();
    for word in split(list, |letter| letter == ',').filter(|word| !word.is_empty()) {
        names.extend(expand_one(word)?);
        if names.len() > MAX_HOSTS {
            return Err(too_many());
        }
    }
    Ok(names)
}
