//! Typed quantities, and their spelling on a command line.

use std::iter::Sum;
use std::ops::{Add, AddAssign, Sub};
use std::str::FromStr;
use std::time::Duration;

use serde::{Deserialize, Serialize};

/// An amount of data. Its suffixes (`K`, `M`, `G`, `T`, in either case) count by 1024.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct ByteCount(pub u64);

/// Bits a second. Its suffixes count by 1000.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct BitRate(pub u64);

/// Datagrams (or TCP writes) a second. Its suffixes count by 1000.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PacketRate(pub u64);

/// A part of a whole, where 1 is all of it.
#[derive(Clone, Copy, Debug, Default, PartialEq, PartialOrd, Serialize, Deserialize)]
pub struct Share(pub f64);

/// A time difference that may be negative, as a one-way delay between two clocks can be.
#[derive(Clone, Copy, Debug, Default, PartialEq, PartialOrd)]
pub struct Seconds(pub f64);

/// The text is not a non-negative number with a known suffix, or it is too large.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("not a number with an optional suffix K, M, G or T")]
#[non_exhaustive]
pub struct ParseQuantityError;

impl ByteCount {
    /// The rate of moving this much in `span`; zero for an empty span.
    pub fn per(self, span: Duration) -> BitRate {
        if span.is_zero() {
            return BitRate(0);
        }
        BitRate((self.0 as f64 * 8.0 / span.as_secs_f64()).round() as u64)
    }

    pub(crate) fn as_usize(self) -> usize {
        usize::try_from(self.0).unwrap_or(usize::MAX)
    }
}

impl BitRate {
    pub(crate) fn bytes_in(self, span: Duration) -> ByteCount {
        ByteCount((self.0 as f64 / 8.0 * span.as_secs_f64()).round() as u64)
    }
}

impl Share {
    /// `part / whole`; zero of nothing.
    pub fn of(part: f64, whole: f64) -> Self {
        Self(if whole > 0.0 { part / whole } else { 0.0 })
    }

    /// The share out of 100.
    pub fn percent(self) -> f64 {
        self.0 * 100.0
    }

    pub(crate) fn of_time(part: Duration, whole: Duration) -> Self {
        Self(Self::of(part.as_secs_f64(), whole.as_secs_f64()).0.min(1.0))
    }
}

impl Seconds {
    /// The same time in milliseconds.
    pub fn millis(self) -> f64 {
        self.0 * 1e3
    }
}

impl Add for ByteCount {
    type Output = Self;
    fn add(self, other: Self) -> Self {
        Self(self.0.saturating_add(other.0))
    }
}

impl Sum for ByteCount {
    fn sum<I: Iterator<Item = Self>>(counts: I) -> Self {
        counts.fold(Self(0), Add::add)
    }
}

fn parse_scaled(text: &str, base: u64) -> Result<u64, ParseQuantityError> {
    let text = text.trim();
    let power = text.chars().last().and_then(|last| "kmgt".find(last.to_ascii_lowercase()));
    let (digits, scale) = match power {
        Some(power) => (&text[..text.len() - 1], base.pow(power as u32 + 1)),
        None => (text, 1),
    };
    // Whole numbers skip the float, which is exact only to 2^53.
    if let Ok(whole) = digits.parse::<u64>() {
        return whole.checked_mul(scale).ok_or(ParseQuantityError);
    }
    let number: f64 = digits.parse().map_err(|_| ParseQuantityError)?;
    let scaled = (number * scale as f64).round();
    // Zero often means "no limit", so nothing else may round to it.
    let fits = number >= 0.0 && scaled < u64::MAX as f64 && (scaled > 0.0 || number == 0.0);
    fits.then_some(scaled as u64).ok_or(ParseQuantityError)
}

impl FromStr for ByteCount {
    type Err = ParseQuantityError;
    fn from_str(text: &str) -> Result<Self, Self::Err> {
        parse_scaled(text, 1024).map(Self)
    }
}

impl FromStr for BitRate {
    type Err = ParseQuantityError;
    fn from_str(text: &str) -> Result<Self, Self::Err> {
        parse_scaled(text, 1000).map(Self)
    }
}

impl FromStr for PacketRate {
    type Err = ParseQuantityError;
    fn from_str(text: &str) -> Result<Self, Self::Err> {
        parse_scaled(text, 1000).map(Self)
    }
}

/// Nanoseconds on this process's monotonic clock.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Moment(pub i64);

/// Nanoseconds since the Unix epoch, on some host's wall clock.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Stamp(pub i64);

/// The wall clock's distance from the monotonic one at some instant. A later step does not move it.
#[derive(Clone, Copy, Debug)]
pub(crate) struct WallOffset(pub i64);

impl WallOffset {
    #[inline]
    pub fn stamp(self, moment: Moment) -> Stamp {
        Stamp(moment.0.saturating_add(self.0))
    }

    #[inline]
    pub fn moment(self, stamp: Stamp) -> Moment {
        Moment(stamp.0.saturating_sub(self.0))
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct CpuTime {
    pub user: Duration,
    pub system: Duration,
}

pub(crate) fn nanos(span: Duration) -> i64 {
    i64::try_from(span.as_nanos()).unwrap_or(i64::MAX)
}

impl Moment {
    pub(crate) const NEVER: Self = Self(i64::MAX);

    /// The time since `earlier`, or zero if that is later.
    pub(crate) fn since(self, earlier: Self) -> Duration {
        Duration::from_nanos(self.0.saturating_sub(earlier.0).max(0) as u64)
    }
}

impl Add<Duration> for Moment {
    type Output = Self;
    fn add(self, span: Duration) -> Self {
        Self(self.0.saturating_add(nanos(span)))
    }
}

impl AddAssign<Duration> for Moment {
    fn add_assign(&mut self, span: Duration) {
        *self = *self + span;
    }
}

impl Sub<Duration> for Moment {
    type Output = Self;
    fn sub(self, span: Duration) -> Self {
        Self(self.0.saturating_sub(nanos(span)))
    }
}

impl Stamp {
    pub(crate) fn from_parts(seconds: u32, micros: u32) -> Self {
        Self(i64::from(seconds) * 1_000_000_000 + i64::from(micros) * 1000)
    }

    /// Seconds and microseconds, as every iperf carries a time.
    pub(crate) fn parts(self) -> (u32, u32) {
        let micros = self.0.max(0) / 1000;
        ((micros / 1_000_000) as u32, (micros % 1_000_000) as u32)
    }

    pub(crate) fn since(self, earlier: Self) -> Duration {
        Moment(self.0).since(Moment(earlier.0))
    }

    pub(crate) fn minus(self, earlier: Self) -> Seconds {
        Seconds(self.0.saturating_sub(earlier.0) as f64 / 1e9)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    #[test]
    fn sizes_count_by_1024_and_rates_by_1000() {
        assert_eq!("32k".parse(), Ok(ByteCount(32768)));
        assert_eq!("1.5M".parse(), Ok(ByteCount(1_572_864)));
        assert_eq!("2.5G".parse(), Ok(BitRate(2_500_000_000)));
        assert_eq!("10m".parse(), Ok(BitRate(10_000_000)));
        assert_eq!("18446744073709551615".parse(), Ok(ByteCount(u64::MAX)));
    }

    #[test]
    fn nonsense_is_refused() {
        for text in ["", "k", "-1", "nan", "inf", "1x", "1kk", "0.0001", "99999999999T", "1e30", "1é"] {
            assert!(text.parse::<BitRate>().is_err(), "{text}");
        }
    }

    proptest! {
        #![proptest_config(crate::seeded())]
        #[test]
        fn suffixes_scale_exactly(number in 0u64..1_000_000, power in 0usize..4) {
            let text = format!("{number}{}", ["k", "M", "g", "T"][power]);
            prop_assert_eq!(text.parse(), Ok(ByteCount(number << (10 * (power + 1)))));
        }

        #[test]
        fn what_parses_has_a_digit(text in "[0-9kKmMé.e+ -]{0,6}") {
            prop_assert!(text.parse::<BitRate>().is_err() || text.contains(|c: char| c.is_ascii_digit()));
        }
    }
}
