//! Numbers as iperf prints them.

use std::net::SocketAddr;

use ringperf_engine::{BitRate, ByteCount, Share, StreamInfo};

use crate::flags::values::Allowed;

const PREFIXES: [&str; 5] = ["", "K", "M", "G", "T"];

/// The `-f` letter.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Units {
    /// Rates in bytes, by 1024; else in bits, by 1000.
    bytes: bool,
    /// A fixed prefix; else the one that fits.
    power: Option<usize>,
    /// Three decimals below 1, as since iperf 2.1.
    fine_fractions: bool,
}

fn scaled(number: f64, base: f64, power: Option<usize>) -> (f64, &'static str) {
    let power = power.unwrap_or_else(|| {
        (1..PREFIXES.len()).take_while(|&power| number >= base.powi(power as i32)).count()
    });
    (number / base.powi(power as i32), PREFIXES[power])
}

impl Units {
    pub fn parse(text: &str) -> Result<Self, Allowed> {
        let mut letters = text.chars();
        let (Some(letter), None) = (letters.next(), letters.next()) else { return Err(Self::allowed()) };
        match "bkmgt".find(letter.to_ascii_lowercase()) {
            None if !letter.eq_ignore_ascii_case(&'a') => Err(Self::allowed()),
            power => Ok(Self { bytes: letter.is_ascii_uppercase(), power, fine_fractions: false }),
        }
    }

    pub fn with_fine_fractions(self, fine_fractions: bool) -> Self {
        Self { fine_fractions, ..self }
    }

    /// Three digits, in at least four places.
    fn three_digits(self, number: f64) -> String {
        let decimals = match number {
            ..0.9995 if self.fine_fractions => 3,
            ..9.995 => 2,
            _ => usize::from(number < 99.95),
        };
        format!("{number:4.decimals$}")
    }

    fn allowed() -> Allowed {
        "one of b k m g t a (bits) or B K M G T A (bytes)".into()
    }

    /// `1.25 MByte`; an amount is always in bytes.
    pub fn amount(self, bytes: ByteCount) -> String {
        self.bytes_of(bytes.0 as f64)
    }

    fn bytes_of(self, bytes: f64) -> String {
        let (number, prefix) = scaled(bytes, 1024.0, self.power);
        format!("{} {prefix}Byte", self.three_digits(number))
    }

    /// `10.0 Mbit`, to be followed by `s/sec`.
    pub fn rate(self, rate: BitRate) -> String {
        if self.bytes {
            return self.bytes_of(rate.0 as f64 / 8.0);
        }
        let (number, prefix) = scaled(rate.0 as f64, 1000.0, self.power);
        format!("{} {prefix}bit", self.three_digits(number))
    }
}

/// iperf3 names a stream by its file descriptor, which starts at 5.
pub(super) fn socket_number(stream: &StreamInfo) -> u32 {
    stream.id + 2
}

/// What a frame to this peer has besides its payload: the headers of UDP, IP and Ethernet, and Ethernet's checksum.
pub fn frame_headers(peer: SocketAddr) -> ByteCount {
    ByteCount(8 + if peer.is_ipv6() { 40 } else { 20 } + 18)
}

/// `9.412 Gbit/s`. It is spelled unlike a report's rates, so that a script which greps for those passes it by.
pub fn short_rate(bits_a_second: f64) -> String {
    let (number, prefix) = scaled(bits_a_second, 1000.0, None);
    format!("{number:.*} {prefix}bit/s", 3 - (number.max(1.0).log10() as usize).min(3))
}

/// Two significant digits, as iperf's `%.2g`, but never with an exponent, and `100` only for all.
pub fn percent(share: Share) -> String {
    let percent = share.percent();
    let decimals = match percent {
        ..=0.0 | 100.0.. => 0,
        99.5.. => return format!("{:.1}", percent.min(99.9)),
        _ => (1.0 - percent.log10().floor()).max(0.0) as usize,
    };
    let text = format!("{percent:.decimals$}");
    if text.contains('.') { text.trim_end_matches('0').trim_end_matches('.').to_owned() } else { text }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_match_the_captured_reports() {
        let units = |letter| Units::parse(letter).unwrap();
        assert_eq!(
            [127_890, 61_740, 1 << 20].map(|bytes| units("a").amount(ByteCount(bytes))),
            [" 125 KByte", "60.3 KByte", "1.00 MByte"]
        );
        assert_eq!(
            [999_900, 1_011_000].map(|bits| units("a").rate(BitRate(bits))),
            ["1000 Kbit", "1.01 Mbit"]
        );
        assert_eq!(
            ["K", "m", "b"].map(|letter| units(letter).rate(BitRate(8_192_000))),
            ["1000 KByte", "8.19 Mbit", "8192000 bit"]
        );
        assert_eq!(short_rate(9.4123e9), "9.412 Gbit/s");
    }

    #[test]
    fn loss_has_two_digits_and_no_exponent() {
        let shares = [0.0, 1.0 / 8922.0, 0.025, 0.15, 0.1, 1e-8, 0.99999, 1.0];
        assert_eq!(
            shares.map(|share| percent(Share(share))),
            ["0", "0.011", "2.5", "15", "10", "0.000001", "99.9", "100"]
        );
    }
}
