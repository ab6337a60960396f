//! The order of a suite's runs.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Turn {
    /// Its place in the file.
    pub test: usize,
    /// From 0.
    pub round: u32,
}

/// Each test's repeats are spread evenly over the whole suite, so that a host's drift falls on all tests alike.
pub fn turns(repeats: &[u32]) -> Vec<Turn> {
    let of_test = |(test, &count): (usize, &u32)| (0..count).map(move |round| Turn { test, round });
    let mut turns: Vec<Turn> = repeats.iter().enumerate().flat_map(of_test).collect();
    let progress = |turn: &Turn| (f64::from(turn.round) + 0.5) / f64::from(repeats[turn.test]);
    turns.sort_by(|first, second| progress(first).total_cmp(&progress(second)));
    turns
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn repeats_are_interleaved() {
        let order = |repeats: &[u32]| turns(repeats).iter().map(|turn| turn.test).collect::<Vec<_>>();
        assert_eq!(order(&[2, 2, 2]), [0, 1, 2, 0, 1, 2]);
        assert_eq!(order(&[4, 1, 2]), [0, 2, 0, 1, 0, 2, 0]);
    }
}
