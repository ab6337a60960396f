//! iperf reads values with `atoi` and `sscanf`, which stop at the first character that they cannot use. So scripts
//! have values such as `10Mbit` and `1s`. This rewrites such a value as the plain one that iperf takes it for.

use crate::Dialect;
use crate::program::Program;

/// What a flag's value is to iperf.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Spelling {
    /// It is read as it stands.
    Exact,
    Whole,
    Seconds,
    /// Seconds, or a word for no end.
    TestTime,
    Size,
    Rate,
    /// iperf 2's `--fq-rate`, where a capital suffix counts bytes.
    PacingRate,
    Core,
    /// Only the first letter counts.
    Letter,
}

pub struct Respelled {
    pub text: String,
    /// Whether a reader of ringperf's manual would expect another meaning.
    pub is_surprising: bool,
}

impl Spelling {
    /// The endings that only name the unit. Under its own names ringperf takes no others, which may be slips.
    fn units(self) -> &'static [&'static str] {
        match self {
            Self::Seconds | Self::TestTime => &["s", "sec", "secs", "second", "seconds"],
            Self::Size => &["b", "ib", "byte", "bytes"],
            Self::Rate | Self::PacingRate => &["b", "b/s", "bit", "bits", "bit/s", "bps", "byte", "bytes"],
            _ => &[],
        }
    }

    /// `None` leaves the value as it is. `case_sets_base` is the rule of iperf 2.0.13 and later: `1M` is 2^20, and `1m` 10^6.
    pub fn apply(self, text: &str, program: Program, case_sets_base: bool) -> Option<Respelled> {
        let (classic, drop_in) = (program.dialect == Dialect::Classic, program.is_drop_in());
        let plain = |text: &str| Some(Respelled { text: text.to_owned(), is_surprising: false });
        match self {
            Self::Exact => return None,
            Self::Letter => return plain(text.get(..1).filter(|_| text.chars().all(char::is_alphabetic))?),
            Self::TestTime if ["inf", "infinite", "infinity"].contains(&&*text.to_ascii_lowercase()) => {
                return plain("0");
            }
            Self::TestTime if classic && drop_in && text.parse().is_ok_and(|time: f64| time < 0.0) => {
                return plain("0");
            }
            Self::Rate if !classic && text.contains('/') => {
                let (rate, burst) = text.split_once('/')?;
                let rate = self.apply(rate, program, case_sets_base)?;
                return Some(Respelled { text: format!("{}/{burst}", rate.text), ..rate });
            }
            Self::Rate if classic && text.contains(',') => {
                let (mean, deviation) = text.split_once(',')?;
                let [mean, deviation] =
                    [mean, deviation].map(|part| self.apply(part, program, case_sets_base));
                let mean = mean?;
                return Some(Respelled { text: format!("{},{}", mean.text, deviation?.text), ..mean });
            }
            _ => {}
        }
        let (number, rest) = self.split(text)?;
        let scales = matches!(self, Self::Size | Self::Rate | Self::PacingRate);
        let (suffix, tail) = rest.split_at(usize::from(scales && rest.starts_with(is_suffix)));
        let lower_tail = tail.to_ascii_lowercase();
        // iperf 2 takes any rate with a `p` in it for packets a second, even `10Mbps`. That one stays an error.
        let packets = classic && self == Self::Rate && lower_tail.contains('p');
        let is_taken = match &*lower_tail {
            "" => true,
            "p" | "pps" if packets => true,
            _ if packets => false,
            tail if self.units().contains(&tail) || (self == Self::Core && tail.starts_with('/')) => true,
            _ => drop_in && !(scales && suffix.is_empty()),
        };
        if !is_taken {
            return None;
        }
        let by_case = classic && case_sets_base && (drop_in || !(tail.is_empty() || packets));
        let (usual, scale) = (self.scale(suffix, false), self.scale(suffix, by_case));
        let mut text = format!("{number}{suffix}");
        if scale != usual {
            text = (number.parse::<f64>().ok()? * scale).to_string();
        }
        let names_bytes = self == Self::Rate && tail.starts_with('B');
        let is_surprising = scale != usual || names_bytes || (self == Self::Core && !tail.is_empty());
        Some(Respelled { text: text + if packets { "pps" } else { "" }, is_surprising })
    }

    /// The leading number, and the rest. A range or a list is left alone.
    fn split(self, text: &str) -> Option<(&str, &str)> {
        let is_number = |number: &&str| match self {
            Self::Whole | Self::Core => number.parse::<u64>().is_ok(),
            _ => number.ends_with(|last: char| last.is_ascii_digit()) && number.parse::<f64>().is_ok(),
        };
        let number = (1..=text.len().min(32)).rev().filter_map(|end| text.get(..end)).find(is_number)?;
        let rest = &text[number.len()..];
        rest.chars()
            .all(|letter| letter.is_ascii_alphanumeric() || "./".contains(letter))
            .then_some((number, rest))
    }

    fn scale(self, suffix: &str, by_case: bool) -> f64 {
        let power = "kmgt".find(&suffix.to_ascii_lowercase()).filter(|_| !suffix.is_empty());
        let is_capital = suffix.chars().all(char::is_uppercase);
        let (base, bits): (f64, f64) = match self {
            Self::PacingRate if by_case && is_capital => (1000.0, 8.0),
            _ if by_case => (if is_capital { 1024.0 } else { 1000.0 }, 1.0),
            Self::Size => (1024.0, 1.0),
            _ => (1000.0, 1.0),
        };
        power.map_or(1.0, |power| base.powi(power as i32 + 1) * bits)
    }
}

fn is_suffix(letter: char) -> bool {
    "kmgt".contains(letter.to_ascii_lowercase())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::Spelling::*;
    use super::*;

    fn read(name: &str, spelling: Spelling, text: &str) -> String {
        let program = Program::started_as(name.as_ref(), Dialect::Classic);
        spelling.apply(text, program, true).map_or(text.to_owned(), |value| value.text)
    }

    #[test]
    fn values_mean_what_they_mean_to_iperf() {
        let cases = [
            ("ringperf3", TestTime, "inf", "0"),
            ("ringperf3", TestTime, "1s", "1"),
            ("ringperf3", TestTime, "1m", "1m"),
            ("iperf3", TestTime, "1m", "1"),
            ("ringperf3", Rate, "10Mbit", "10M"),
            ("ringperf3", Rate, "10Mbps/5", "10M/5"),
            ("iperf3", Rate, "1000bps", "1000"),
            ("ringperf3", Size, "256KB", "256K"),
            ("ringperf3", Core, "1/1", "1"),
            ("iperf3", Core, "1,0", "1,0"),
            ("iperf3", Whole, "2.0", "2"),
            ("ringperf", Whole, "52O1", "52O1"),
            ("iperf", Whole, "5001-5004", "5001-5004"),
            ("ringperf", Rate, "10M", "10M"),
            ("ringperf", Rate, "10Mb", "10485760"),
            ("ringperf", Rate, "100MB", "104857600"),
            ("ringperf", Rate, "1Kpps", "1Kpps"),
            ("iperf", Rate, "10M", "10485760"),
            ("iperf", Rate, "10m", "10m"),
            ("iperf", Rate, "1e6", "1e6"),
            ("iperf", Rate, "10Mbps", "10Mbps"),
            ("iperf", Rate, "10m,2m", "10m,2m"),
            ("iperf", Rate, "10M,2M", "10485760,2097152"),
            ("iperf", Rate, "100p", "100pps"),
            ("iperf", PacingRate, "1M", "8000000"),
            ("iperf", Size, "8k", "8000"),
            ("iperf", Size, "5X", "5X"),
            ("ringperf", Size, "8k", "8k"),
            ("ringperf", Letter, "Mbits", "M"),
        ];
        for (name, spelling, text, meaning) in cases {
            assert_eq!(read(name, spelling, text), meaning, "{name} {text}");
        }
    }

    proptest! {
        #![proptest_config(crate::seeded())]
        #[test]
        fn what_ringperf_could_read_keeps_its_meaning(text in "[0-9]{1,3}[0-9.e]{0,2}[kKmMé]?[bs/]?") {
            for spelling in [Size, Rate, PacingRate] {
                let respelled = read("ringperf", spelling, &text);
                prop_assert!(text.parse::<ringperf_engine::BitRate>().is_err() || respelled == text);
            }
        }
    }
}
