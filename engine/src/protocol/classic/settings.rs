//! The test settings that a classic client sends: first on TCP, and in every datagram on UDP.

use std::time::Duration;

use super::datagram::{HAS_LENGTH, LONG_IDS, SMALL_TRIP_TIMES, TCP_LEN, body_offset, flags_of, recognise};
use crate::plan::{Isochronous, USUAL_TCP_BLOCK};
use crate::protocol::extras::Extras;
use crate::protocol::packed::extension::Extension;
use crate::units::{BitRate, ByteCount, Stamp};
use crate::wire::datagram::Layout;
use crate::wire::fields::{Fields, FieldsMut, saturate_u32};

pub(super) const CALL_BACK: u32 = 0x8000_0000;
pub(super) const EXTENDED: u32 = 0x4000_0000;
const UDP_TESTS: u32 = 0x2000_0000;
pub(super) const HAS_KEY: u32 = 0x1000_0000;
const VERSION_2: u32 = 0x0400_0000;
const PEER_DETECT: u32 = 0x0200_0000;
const RUN_NOW: u32 = 1;
pub(super) const LENGTH_BITS: u32 = 0x1FE;

const ISOCHRONOUS: u16 = 0x0001;
const NO_UDP_FIN: u16 = 0x0008;
const TRIP_TIMES: u16 = 0x0010;
const FRAME_SETTINGS: u16 = 0x0040;
const KERNEL_PACING: u16 = 0x0200;
const REVERSE: u16 = 0x0400;
const FULL_DUPLEX: u16 = 0x0800;
const EPOCH_START: u16 = 0x1000;
const PERIODIC_BURST: u16 = 0x2000;
const WRITE_PREFETCH: u16 = 0x4000;
const QUICK_ACK: u16 = 0x8000;
/// It is among the lower flags.
const HAS_CONGESTION: u16 = 0x8000;

/// The wire generation that ringperf's headers follow: 2.1.8.
pub(super) const WIRE_VERSION: u64 = 0x0002_0001_0008_0003;

/// iperf 1.7's settings, which every later header starts with.
pub(super) const BASE_LEN: usize = 24;
const PREFETCH_AT: usize = 56;
/// Offsets from the start of the settings on TCP. On UDP the frame fields push these back.
const START_AT: usize = 64;
const UDP_SHIFT: usize = 32;
const CONGESTION_AT: usize = 112;

/// When the server connects back.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Callback {
    Now,
    Afterwards,
}

/// The length of a stream, as announced.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Amount {
    Time(Duration),
    Bytes(ByteCount),
    #[default]
    Open,
}

/// What a classic client asks for.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Settings {
    pub callback: Option<Callback>,
    pub streams: u32,
    pub port: u16,
    pub block: Option<ByteCount>,
    /// Zero is no limit.
    pub rate: Option<BitRate>,
    pub amount: Amount,
    pub tos: u8,
    pub reverse: bool,
    pub full_duplex: bool,
    pub no_report: bool,
    pub trip_times: bool,
    pub frames: Option<Isochronous>,
    pub start: Stamp,
    /// `start` is in the future, and the traffic waits for it.
    pub delayed_start: bool,
    pub kernel_pacing: Option<BitRate>,
    pub congestion: Option<String>,
    pub quick_ack: bool,
    pub write_prefetch: Option<ByteCount>,
    /// Major, minor and patch.
    pub version: Option<[u16; 3]>,
    pub wants_ack: bool,
    pub permit_key: Option<Vec<u8>>,
    pub ringperf: Option<Extension>,
}

/// The length of the settings that a server sends before its bursts, from their first four bytes.
pub(super) fn leading_len(start: &[u8]) -> usize {
    let flags = start.u32_at(0);
    if flags & EXTENDED != 0 && flags & HAS_LENGTH != 0 { (flags & LENGTH_BITS) as usize / 2 } else { 0 }
}

/// Whether `base` looks like iperf's settings, and not like the start of a file.
pub(super) fn plausible_base(base: &[u8]) -> bool {
    let flags = base.u32_at(0);
    let known = CALL_BACK | LONG_IDS | RUN_NOW;
    let known_if_extended =
        EXTENDED | UDP_TESTS | HAS_KEY | VERSION_2 | PEER_DETECT | HAS_LENGTH | LENGTH_BITS;
    let allowed = if flags & EXTENDED != 0 { known | known_if_extended } else { known };
    // 2.2 may keep a stream's number in the upper bits of the count.
    flags & !allowed == 0 && base.u32_at(4) & 0xF_FFFF != 0 && (1..=0xFFFF).contains(&base.u32_at(8))
}

impl Amount {
    /// Hundredths of a second when negative, else bytes.
    fn decode(field: u32) -> Self {
        match field as i32 {
            0 | ..=-0x7FFF_FFFF => Self::Open,
            time @ ..0 => Self::Time(Duration::from_millis(u64::from(time.unsigned_abs()) * 10)),
            bytes => Self::Bytes(ByteCount(bytes as u64)),
        }
    }

    fn encode(self) -> u32 {
        let clamp = |value: u128| value.clamp(1, 0x7FFF_FFFF) as u32;
        match self {
            Self::Time(span) => clamp(span.as_millis().div_ceil(10)).wrapping_neg(),
            Self::Bytes(amount) => clamp(amount.0.into()),
            Self::Open => 0x7FFF_FFFFu32.wrapping_neg(),
        }
    }
}

impl Settings {
    pub(crate) fn extras(&self) -> Extras {
        self.ringperf.map(|own| own.extras).unwrap_or_default()
    }

    /// Reads a whole TCP header, with its permit key.
    pub fn from_tcp(header: &[u8]) -> Option<Self> {
        let mut settings = Self::decode(header, 0)?;
        let flags = header.u32_at(0);
        if flags & HAS_KEY != 0 {
            settings.permit_key = header.get((flags & LENGTH_BITS) as usize / 2..).map(<[u8]>::to_vec);
        }
        let length = usize::from(header.u16_at(CONGESTION_AT));
        if settings.version.is_some() && header.u16_at(34) & HAS_CONGESTION != 0 && length <= 32 {
            let name = header.get(CONGESTION_AT + 2..CONGESTION_AT + 2 + length);
            settings.congestion = name.map(|name| String::from_utf8_lossy(name).into_owned());
        }
        if flags & EXTENDED == 0 {
            // On TCP this field is a window size, or stray payload.
            settings.rate = None;
        }
        Some(settings)
    }

    /// Reads the settings in a datagram; a sender that has none gets the defaults.
    pub fn from_udp(datagram: &[u8]) -> Self {
        let layout = recognise(datagram).layout;
        let body = datagram.get(body_offset(layout)..).unwrap_or_default();
        let small_trip_times =
            layout == Layout::Id32Padded && flags_of(datagram) & !0xFFFF == SMALL_TRIP_TIMES;
        let mut settings =
            Self::decode(body, UDP_SHIFT).unwrap_or(Self { trip_times: small_trip_times, ..Self::default() });
        // Only 2.0.13 waits for an acknowledgement on UDP.
        settings.wants_ack &= body.u32_at(0) & HAS_LENGTH == 0;
        settings
    }

    fn decode(body: &[u8], shift: usize) -> Option<Self> {
        if body.len() < BASE_LEN || !plausible_base(body) {
            return None;
        }
        let flags = body.u32_at(0);
        let when = if flags & RUN_NOW != 0 { Callback::Now } else { Callback::Afterwards };
        let mut settings = Self {
            callback: (flags & (CALL_BACK | VERSION_2) == CALL_BACK).then_some(when),
            streams: body.u32_at(4) & 0xF_FFFF,
            port: body.u32_at(8) as u16,
            block: Some(ByteCount(body.u32_at(12).into())).filter(|size| size.0 > 0),
            rate: Some(BitRate(body.u32_at(16).into())).filter(|rate| rate.0 > 0),
            amount: Amount::decode(body.u32_at(20)),
            ..Self::default()
        };
        if flags & EXTENDED != 0 && body.u16_at(36) == 2 {
            settings.decode_extended(body, shift);
        }
        // Without -b, 2.0.13 leaves its payload's digits in the field.
        let is_payload =
            |rate: &BitRate| b"0123456789012".windows(4).any(|digits| u64::from(digits.u32_at(0)) == rate.0);
        settings.rate.take_if(|rate| flags & HAS_LENGTH == 0 && is_payload(rate));
        Some(settings)
    }

    fn decode_extended(&mut self, body: &[u8], shift: usize) {
        let flags = body.u32_at(0);
        let has = |flag: u16| flags & HAS_LENGTH != 0 && body.u16_at(32) & flag != 0;
        let at = START_AT + shift;
        self.version = Some([body.u16_at(36), body.u16_at(38), body.u16_at(40)]);
        self.wants_ack = flags & VERSION_2 == 0 || flags & PEER_DETECT != 0;
        self.tos = body.u16_at(46) as u8;
        // 2.0.13's header ends before the rate's upper half.
        let upper_rate = if flags & HAS_LENGTH != 0 { body.u32_at(52) >> 8 } else { 0 };
        self.rate = Some(BitRate(u64::from(body.u32_at(48)) | u64::from(upper_rate) << 32));
        self.reverse = flags & VERSION_2 != 0 && has(REVERSE) && !has(FULL_DUPLEX);
        self.full_duplex = flags & VERSION_2 != 0 && has(FULL_DUPLEX);
        self.no_report = has(NO_UDP_FIN);
        self.trip_times = has(TRIP_TIMES);
        self.quick_ack = has(QUICK_ACK);
        self.write_prefetch = has(WRITE_PREFETCH).then(|| ByteCount(body.u32_at(PREFETCH_AT).into()));
        self.delayed_start = has(EPOCH_START);
        self.start = body.stamp_at(at);
        let bytes_a_second = u64::from(body.u32_at(at + 8)) | u64::from(body.u32_at(at + 12)) << 32;
        self.kernel_pacing = has(KERNEL_PACING).then_some(BitRate(bytes_a_second.saturating_mul(8)));
        let with_millionths = |at: usize| f64::from(body.u32_at(at)) + f64::from(body.u32_at(at + 4)) / 1e6;
        let (frame_rate, mean) = (with_millionths(at + 16), u64::from(body.u32_at(at + 24)));
        if has(PERIODIC_BURST) {
            let size =
                Some(ByteCount(mean)).filter(|size| size.0 > 0).or(self.block).unwrap_or(USUAL_TCP_BLOCK);
            let period = Duration::try_from_secs_f64(frame_rate.recip()).unwrap_or(Duration::from_secs(1));
            self.frames = Some(Isochronous::bursts(size, period));
        } else if has(ISOCHRONOUS) {
            // The gap is in milliseconds, which 2.2 multiplies by a million.
            let gap = with_millionths(at + 40) / if self.version >= Some([2, 2, 0]) { 1e9 } else { 1e3 };
            self.frames = Some(Isochronous {
                frame_rate,
                mean: BitRate(mean),
                deviation: BitRate(body.u32_at(at + 32).into()),
                gap: Duration::from_secs_f64(gap),
                burst: None,
            });
        }
        if let Some((extension, exact)) = Extension::decode(body) {
            self.ringperf = Some(extension);
            self.amount = match self.amount {
                Amount::Time(_) => Amount::Time(Duration::from_nanos(exact)),
                Amount::Bytes(_) => Amount::Bytes(ByteCount(exact)),
                Amount::Open => Amount::Open,
            };
        }
    }

    /// iperf 1.7's 24 bytes.
    pub(crate) fn to_base(&self) -> Vec<u8> {
        let mut base = vec![0; BASE_LEN];
        let flags = match self.callback {
            Some(Callback::Now) => CALL_BACK | RUN_NOW,
            Some(Callback::Afterwards) => CALL_BACK,
            None => 0,
        };
        base.put_u32(0, flags);
        base.put_u32(4, self.streams);
        base.put_u32(8, self.port.into());
        base.put_u32(12, self.block.map_or(0, |size| saturate_u32(size.0)));
        base.put_u32(20, self.amount.encode());
        base
    }

    /// A datagram's first bytes in 1.7's layout, to be numbered.
    pub(crate) fn to_old_udp(&self) -> Vec<u8> {
        let mut header = [vec![0; 12], self.to_base()].concat();
        header.put_u32(28, self.rate.map_or(0, |rate| rate.0.min(0x7FFF_FFFF) as u32));
        header
    }

    /// A datagram's first bytes, to be numbered.
    pub(crate) fn to_udp(&self) -> Vec<u8> {
        let mut body = self.encode(UDP_SHIFT);
        let flags = body.u32_at(0) | LONG_IDS | 76 << 1;
        // 2.0.13 reads tests of its own from a header with this flag, so plain tests leave it out.
        let special = if body.u16_at(32) != 0 { UDP_TESTS } else { 0 };
        body.put_u32(0, flags | special);
        [vec![0; 16], body].concat()
    }

    pub(crate) fn to_tcp(&self) -> Vec<u8> {
        let mut header = self.encode(0);
        if let Some(name) = self.congestion.as_ref().filter(|name| name.len() < 32) {
            header.put_u16(34, HAS_CONGESTION);
            header.put_u16(CONGESTION_AT, name.len() as u16);
            header.put(CONGESTION_AT + 2, name.as_bytes());
        }
        let mut flags = header.u32_at(0);
        if let Some(key) = &self.permit_key {
            flags |= HAS_KEY;
            header.extend((key.len() as u16).to_be_bytes());
        }
        flags |= (header.len() as u32) << 1;
        header.put_u32(0, flags);
        header.extend(self.permit_key.iter().flatten());
        header
    }

    fn encode(&self, shift: usize) -> Vec<u8> {
        let mut body = self.to_base();
        body.resize(TCP_LEN, 0);
        let two_way = self.reverse || self.full_duplex;
        let flags = body.u32_at(0) | EXTENDED | HAS_LENGTH | if two_way { VERSION_2 } else { 0 };
        body.put_u32(0, flags);
        let is_periodic = self.frames.is_some_and(|load| load.burst.is_some());
        let features = [
            (self.frames.is_some() && !is_periodic, ISOCHRONOUS),
            (self.frames.is_some() && !is_periodic && two_way, FRAME_SETTINGS),
            (is_periodic, PERIODIC_BURST),
            (self.no_report, NO_UDP_FIN),
            (self.trip_times, TRIP_TIMES),
            (self.quick_ack, QUICK_ACK),
            (self.write_prefetch.is_some(), WRITE_PREFETCH),
            (self.kernel_pacing.is_some(), KERNEL_PACING),
            (self.reverse, REVERSE),
            (self.full_duplex, FULL_DUPLEX),
        ];
        body.put_u16(32, features.iter().filter(|(on, _)| *on).map(|(_, flag)| flag).sum());
        body.put_u64(36, WIRE_VERSION);
        body.put_u16(46, self.tos.into());
        let rate = self.rate.map_or(0, |rate| rate.0.min((1 << 56) - 1));
        body.put_u32(48, rate as u32);
        body.put_u32(52, ((rate >> 32) as u32) << 8);
        body.put_u32(PREFETCH_AT, self.write_prefetch.map_or(0, |size| saturate_u32(size.0)));
        let at = START_AT + shift;
        body.put_stamp(at, self.start);
        body.put_u64(at + 8, self.kernel_pacing.map_or(0, |rate| rate.0 / 8).rotate_left(32));
        if let Some(load) = self.frames {
            for (at, number) in [(at + 16, load.frame_rate), (at + 40, load.gap.as_secs_f64() * 1e3)] {
                body.put_u32(at, number as u32);
                body.put_u32(at + 4, (number.fract() * 1e6) as u32);
            }
            body.put_u32(at + 24, saturate_u32(load.burst.map_or(load.mean.0, |size| size.0)));
            body.put_u32(at + 32, saturate_u32(load.deviation.0));
        }
        if let Some(extension) = self.ringperf {
            let exact = match self.amount {
                Amount::Time(span) => span.as_nanos() as u64,
                Amount::Bytes(amount) => amount.0,
                Amount::Open => 0,
            };
            extension.encode(exact, &mut body);
        }
        body
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    proptest! {
        #![proptest_config(crate::seeded())]
        #[test]
        fn settings_survive_both_transports(
            streams in 1u32..10_000, port in 1u16.., rate in 0u64..1 << 50, bytes in 1u64.., flags: [bool; 4], test: u64,
        ) {
            let settings = Settings {
                streams,
                port,
                rate: Some(BitRate(rate)),
                amount: if flags[0] { Amount::Bytes(ByteCount(bytes)) } else { Amount::Time(Duration::from_nanos(rate + 1)) },
                reverse: flags[1],
                trip_times: flags[2],
                quick_ack: flags[0],
                write_prefetch: flags[1].then_some(ByteCount(port.into())),
                frames: flags[3].then_some(match flags[2] {
                    true => Isochronous::bursts(ByteCount(port.into()), Duration::from_millis(250)),
                    false => Isochronous { frame_rate: 29.5, mean: BitRate(7), deviation: BitRate(3), ..Isochronous::default() },
                }),
                kernel_pacing: Some(BitRate(rate * 8)),
                version: Some([2, 1, 8]),
                ringperf: Some(Extension { test, streams, token: !test, no_offload: flags[0], ..Extension::default() }),
                ..Settings::default()
            };
            prop_assert_eq!(&Settings::from_udp(&settings.to_udp()), &settings);
            let keyed = Settings {
                wants_ack: !flags[1], permit_key: Some(b"sesame".to_vec()), congestion: Some("bbr".into()), ..settings
            };
            prop_assert_eq!(Settings::from_tcp(&keyed.to_tcp()), Some(keyed));
        }
    }
}
