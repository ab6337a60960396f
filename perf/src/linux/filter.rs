//! Picks works and contenders by name.

/// The terms of the flag's values. A comma parts two, unless a space follows it, as in a name.
fn terms(values: &[String]) -> Vec<&str> {
    let mut terms: Vec<&str> = Vec::new();
    for value in values {
        let mut start: usize = 0;
        for (comma, _) in value.match_indices(',').filter(|&(comma, _)| !value[comma..].starts_with(", ")) {
            terms.push(&value[start..comma]);
            start = comma + 1;
        }
        terms.push(&value[start..]);
    }
    terms
}

fn admits(term: &str, name: &str) -> bool {
    term.strip_prefix('=').map_or(name.contains(term), |whole| whole == name)
}

/// Those of `all` that the values of `flag` name, or all of them if it has none.
pub fn pick<T>(
    mut all: Vec<T>,
    name: fn(&T) -> &str,
    flag: &str,
    values: &[String],
) -> Result<Vec<T>, String> {
    let terms: Vec<&str> = terms(values);
    if let Some(term) = terms.iter().find(|term| !all.iter().any(|item| admits(term, name(item)))) {
        let names: String = all.iter().map(name).collect::<Vec<&str>>().join("; ");
        return Err(format!("{flag} {term:?} matches nothing; the names are: {names}"));
    }
    all.retain(|item| terms.is_empty() || terms.iter().any(|term| admits(term, name(item))));
    Ok(all)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_may_hold_a_comma_and_every_term_must_match() {
        let all = vec!["TCP cubic", "TCP bbr", "4 ms path, cubic", "4 ms path, bbr"];
        let picked = |value: &str| pick(all.clone(), |name| name, "--only", &[value.to_owned()]);
        assert_eq!(picked("=4 ms path, cubic").unwrap(), ["4 ms path, cubic"]);
        assert_eq!(picked("TCP b,path, c").unwrap(), ["TCP bbr", "4 ms path, cubic"]);
        assert!(picked("TCP,reno").unwrap_err().starts_with("--only \"reno\" matches nothing"));
    }
}
