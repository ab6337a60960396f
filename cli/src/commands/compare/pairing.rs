//! Which runs of two files are compared with which.

use std::collections::HashSet;

use crate::results::Summary;
use crate::results::naming::{Runs, TestId, by_test};

#[derive(Default)]
pub struct Pairing<'a> {
    /// The base's runs and the new ones.
    pub pairs: Vec<(Runs<'a>, Runs<'a>)>,
    pub only_base: Vec<Runs<'a>>,
    pub only_new: Vec<Runs<'a>>,
    pub warnings: Vec<String>,
    /// Why there is no pair.
    pub refusal: Option<String>,
}

/// Titles that the files do not share, such as dates or commits, do not name tests.
fn share_a_title(base: &[&Summary], new: &[&Summary]) -> bool {
    let titles: HashSet<&String> = base.iter().flat_map(|run| &run.title).collect();
    new.iter().flat_map(|run| &run.title).any(|title| titles.contains(title))
}

/// How two tests differ, in all settings or in the essential ones.
fn differences(base: &Runs<'_>, new: &Runs<'_>, essential_only: bool) -> Vec<String> {
    let all = base[0].setup.differences(&new[0].setup).into_iter();
    all.filter(|difference| difference.essential || !essential_only)
        .map(|difference| difference.text)
        .collect()
}

impl<'a> Pairing<'a> {
    pub fn of(base: &[&'a Summary], new: &[&'a Summary]) -> Self {
        let by_title = share_a_title(base, new);
        let [mut base, mut new] = [base, new].map(|runs| by_test(runs, by_title));
        let mut pairing = Self::default();
        let same_options: [fn(&Runs<'a>, &Runs<'a>) -> bool; 2] =
            [|base, new| base[0].setup == new[0].setup, |base, new| differences(base, new, false).is_empty()];
        for same in same_options {
            pairing.pair(&mut base, &mut new, |base, new| base[0].title == new[0].title && same(base, new));
        }
        pairing.pair_changed(&mut base, &mut new);
        let has_name = |test: &Runs<'_>| by_title && test[0].title.is_some();
        for same in same_options {
            pairing
                .pair(&mut base, &mut new, |base, new| !(has_name(base) && has_name(new)) && same(base, new));
        }
        if let Some(last) = new.pop_if(|_| pairing.pairs.is_empty() && !by_title) {
            let Some(index) = base.iter().rposition(|base| differences(base, &last, true).is_empty()) else {
                let reasons = base.last().map_or(Vec::new(), |base| differences(base, &last, true));
                pairing.refusal = Some(format!("they are different tests ({})", reasons.join(", ")));
                return pairing;
            };
            let settings = differences(&base[index], &last, false).join(", ");
            pairing.warnings.push(format!("the files are from different tests: {settings}"));
            pairing.pairs.push((base.remove(index), last));
        }
        Self { only_base: base, only_new: new, ..pairing }
    }

    /// Pairs the tests that have kept their name, and not all of their options.
    fn pair_changed(&mut self, base: &mut Vec<Runs<'a>>, new: &mut Vec<Runs<'a>>) {
        let paired = self.pairs.len();
        self.pair(base, new, |base, new| {
            let name = TestId::of(base[0]).name();
            name.is_some() && name == TestId::of(new[0]).name() && differences(base, new, true).is_empty()
        });
        for (base, new) in &self.pairs[paired..] {
            let name = TestId::of(new[0]).name().unwrap_or_default();
            self.warnings.push(format!("{name} has changed: {}", differences(base, new, false).join(", ")));
        }
    }

    /// Moves the tests that match out of `base` and `new`.
    fn pair(
        &mut self,
        base: &mut Vec<Runs<'a>>,
        new: &mut Vec<Runs<'a>>,
        matches: impl Fn(&Runs<'a>, &Runs<'a>) -> bool,
    ) {
        for test in std::mem::take(new) {
            match base.iter().rposition(|base| matches(base, &test)) {
                Some(index) => self.pairs.push((base.remove(index), test)),
                None => new.push(test),
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use serde_json::{Value, json};

    fn real(settings: Value) -> Summary {
        Summary::read(&json!({ "start": { "test_start": settings } }), Default::default())
    }

    fn own(settings: Value) -> Summary {
        Summary::read(&json!({ "start": { "test_start": settings }, "ringperf": {} }), Default::default())
    }

    fn udp(size: u32) -> Value {
        json!({ "protocol": "UDP", "blksize": size })
    }

    #[test]
    fn tests_of_different_things_are_not_paired() {
        let refusal = |base: Value, new: Value| Pairing::of(&[&own(base)], &[&own(new)]).refusal.unwrap();
        assert!(refusal(json!({ "protocol": "TCP" }), udp(1448)).ends_with("(protocol TCP against UDP)"));
        assert!(refusal(json!({}), json!({ "reverse": 1 })).ends_with("(direction forward against reverse)"));
    }

    #[test]
    fn the_last_test_is_paired_with_one_of_its_kind() {
        let [small, tcp, large] = [udp(64), json!({ "protocol": "TCP" }), udp(512)].map(own);
        let found = Pairing::of(&[&small, &tcp], &[&large]);
        assert!(found.refusal.is_none() && found.warnings[0].ends_with("block size 64 against 512"));
    }

    #[test]
    fn only_a_chosen_block_size_is_warned_of() {
        let warnings = |base: Summary, new: Summary| Pairing::of(&[&base], &[&new]).warnings.len();
        for (real_size, own_size, expected) in
            [(32768, 32741, 0), (8192, 1448, 0), (1448, 1470, 0), (1448, 64, 1)]
        {
            assert_eq!(
                warnings(real(udp(real_size)), own(udp(own_size))),
                expected,
                "{real_size} {own_size}"
            );
        }
        assert_eq!(warnings(own(udp(1448)), own(udp(8948))), 1);
    }

    #[test]
    fn a_setting_that_an_old_iperf3_does_not_record_is_no_difference() {
        assert!(
            Pairing::of(&[&real(json!({}))], &[&own(json!({ "target_bitrate": 5 }))]).warnings.is_empty()
        );
    }
}
