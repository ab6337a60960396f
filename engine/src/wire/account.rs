//! One ringperf end's account of a stream, for the other: a list of numbers that later versions may lengthen.

use super::{Fields, MAGIC};

/// A number in an account, by its place in the list. Times are nanoseconds, and shares are millionths.
#[derive(Clone, Copy, Debug)]
pub enum Entry {
    Bytes,
    Duration,
    Datagrams,
    Lost,
    Reordered,
    Duplicates,
    Jitter,
    Busy,
    Blocked,
    Drops,
    /// Thousandths of a datagram that one counted drop stands for; unknown when the count is exact.
    DropWeight,
    FixedBuffer,
    Retransmits,
    Rtt,
    WindowLimited,
    BufferLimited,
    Sending,
    DelayCount,
    /// These three are raised by [`DELAY_BIAS`], because a delay between two clocks can be negative.
    DelayMean,
    DelayMin,
    DelayMax,
    DelayDeviation,
}

pub(crate) const DELAY_BIAS: i64 = 1 << 59;
const ENTRIES: usize = Entry::DelayDeviation as usize + 1;
const UNKNOWN: u64 = u64::MAX;
/// Far above any real figure, and low enough that sums over every stream cannot overflow.
const MAX_VALUE: u64 = 1 << 60;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Account(pub [Option<u64>; ENTRIES]);

impl Account {
    pub(crate) const LEN: usize = 8 + 8 * ENTRIES;

    pub(crate) fn get(&self, entry: Entry) -> Option<u64> {
        self.0[entry as usize]
    }

    pub(crate) fn set(&mut self, entry: Entry, value: impl Into<Option<u64>>) {
        self.0[entry as usize] = value.into();
    }

    pub(crate) fn from_list(numbers: impl IntoIterator<Item = Option<u64>>) -> Self {
        let mut account = Self::default();
        for (slot, number) in account.0.iter_mut().zip(numbers) {
            *slot = number.filter(|&number| number <= MAX_VALUE);
        }
        account
    }

    pub(crate) fn encode(&self) -> Vec<u8> {
        let mut bytes = [MAGIC.to_be_bytes(), (ENTRIES as u32).to_be_bytes()].concat();
        bytes.extend(self.0.iter().flat_map(|number| number.unwrap_or(UNKNOWN).to_be_bytes()));
        bytes
    }

    /// The account that `bytes` start with, and the bytes after it.
    pub fn decode(bytes: &[u8]) -> Option<(Self, &[u8])> {
        if bytes.u32_at(0) != MAGIC {
            return None;
        }
        let (numbers, rest) = bytes.get(8..)?.split_at_checked((bytes.u32_at(4) as usize).checked_mul(8)?)?;
        Some((Self::from_list(numbers.chunks(8).map(|number| Some(number.u64_at(0)))), rest))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_longer_account_of_a_later_version_is_read() {
        let mut account = Account::default();
        account.set(Entry::Lost, 7);
        let mut bytes = account.encode();
        bytes[7] += 1;
        bytes.extend([1; 8 + 3]);
        assert_eq!(Account::decode(&bytes), Some((account, &[1u8; 3][..])));
        assert_eq!(Account::decode(&bytes[..40]), None);
    }
}
