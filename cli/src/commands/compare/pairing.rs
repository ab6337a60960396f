//! Which runs of two files are compared with which.

use crate::results::{Setup, Summary};

/// The runs of one test.
type Runs<'a> = Vec<&'a Summary>;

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

pub fn label(setup: &Setup) -> String {
    let [protocol, direction, streams, size] =
        ["protocol", "direction", "streams", "block size"].map(|name| setup.get(name));
    let goal = match setup.get("allowed loss") {
        "unknown" | "0%" => String::new(),
        loss => format!(", up to {loss} loss"),
    };
    format!("{protocol} {direction}, {streams} x {size} B{goal}")
}

/// The runs of each distinct test, in the order of their last appearance.
fn by_test<'a>(runs: &[&'a Summary]) -> Vec<Runs<'a>> {
    let mut tests: Vec<Runs<'a>> = Vec::new();
    for run in runs {
        let known = tests.iter().position(|test| test[0].setup == run.setup);
        let mut same = known.map_or(Vec::new(), |index| tests.remove(index));
        same.push(run);
        tests.push(same);
    }
    tests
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
        let (mut base, mut new, mut pairing) = (by_test(base), by_test(new), Self::default());
        pairing.pair(&mut base, &mut new, |base, new| base[0].setup == new[0].setup);
        pairing.pair(&mut base, &mut new, |base, new| differences(base, new, false).is_empty());
        if let Some(last) = new.pop_if(|_| pairing.pairs.is_empty()) {
            let Some(index) = base.iter().rposition(|base| differences(base, &last, true).is_empty()) else {
                let reasons = base.last().map_or(Vec::new(), |base| differences(base, &last, true));
                pairing.refusal = Some(format!("they are different tests ({})", reasons.join(", ")));
                return pairing;
            };
            let settings = differences(&base[index], &last, false).join(", ");
            pairing.warnings.push(format!("the files are from different tests: {settings}"));
            pairing.pairs.push((base.remove(index), last));
        }
        for (tests, name) in [(&base, "base"), (&new, "new")] {
            pairing.warnings.extend(tests.iter().map(|test| {
                format!(
                    "the files have different tests: {} is only in the {name} file, and was skipped",
                    label(&test[0].setup)
                )
            }));
        }
        Self { only_base: base, only_new: new, ..pairing }
    }

    /// Moves the tests that match out of `base` and `new`.
    fn pair(
        &mut self,
        base: &mut Vec<Runs<'a>>,
        new: &mut Vec<Runs<'a>>,
        matches: fn(&Runs<'a>, &Runs<'a>) -> bool,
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
