//! A classic UDP receiver's report, sent in answer to the last datagram.

use std::time::Duration;

use super::datagram::{LONG_IDS, body_offset};
use crate::protocol::packed::peer_stats::PeerStats;
use crate::report::{DatagramFigures, End, Figures};
use crate::stats::Spread;
use crate::units::{ByteCount, Seconds};
use crate::wire::datagram::Layout;
use crate::wire::fields::{Fields, FieldsMut};

const VALID: u32 = 0x8000_0000;
const HAS_DELAY: u32 = 0x4000_0000;
/// iperf 1.7's fields, after the datagram header.
const BASE_LEN: usize = 40;
const UPPER_HALVES_AT: usize = 100;
const IPERF_LEN: usize = 128;
/// With ringperf's peer statistics after iperf's fields.
pub(crate) const FULL_LEN: usize = IPERF_LEN + PeerStats::LEN;
/// The same, of a test with a mix or with verified data.
pub(super) const MAX_LEN: usize = IPERF_LEN + PeerStats::MAX_LEN;

// A report that shares a stream's socket is not cut short by that stream's filter.
const _: () = assert!(MAX_LEN < 1 << 10);

/// One-way delay over a whole stream.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Transit {
    pub count: u32,
    pub min: Seconds,
    pub max: Seconds,
    pub mean: Seconds,
    pub deviation: Seconds,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct ServerReport {
    pub bytes: ByteCount,
    pub duration: Duration,
    pub lost: u64,
    pub reordered: u64,
    pub total: u64,
    pub jitter: Duration,
    pub transit: Option<Transit>,
    pub peer_stats: Option<PeerStats>,
}

/// Whole and millionth parts, both signed.
fn put_decimal(body: &mut [u8], offset: usize, value: f64) {
    body.put_u32(offset, value as i32 as u32);
    body.put_u32(offset + 4, (value.fract() * 1e6).round() as i32 as u32);
}

fn decimal_at(body: &[u8], offset: usize) -> f64 {
    f64::from(body.u32_at(offset) as i32) + f64::from(body.u32_at(offset + 4) as i32) / 1e6
}

fn duration_at(body: &[u8], offset: usize) -> Duration {
    Duration::try_from_secs_f64(decimal_at(body, offset)).unwrap_or_default()
}

impl ServerReport {
    pub(super) fn to_end(&self) -> End {
        let mut end = self.peer_stats.as_ref().map(End::from_peer_stats).unwrap_or_else(|| {
            let Self { total, lost, reordered, jitter, .. } = *self;
            let datagrams = Some(DatagramFigures { total, lost, reordered, duplicates: 0, jitter });
            End {
                figures: Figures { end: self.duration, bytes: self.bytes, datagrams, ..Figures::default() },
                ..End::default()
            }
        });
        let spread = |transit: Transit| {
            Spread::from_summary(
                transit.count.into(),
                [transit.mean, transit.min, transit.max, transit.deviation],
            )
        };
        end.figures.delay = end.figures.delay.or(self.transit.map(spread));
        end
    }

    pub(super) fn of(end: &End, layout: Layout) -> Self {
        let (figures, counts) = (&end.figures, end.figures.datagrams.unwrap_or_default());
        Self {
            bytes: figures.bytes,
            duration: figures.duration(),
            lost: counts.lost,
            reordered: counts.reordered,
            total: counts.total,
            jitter: counts.jitter,
            transit: figures.delay.map(|delay| Transit {
                count: u32::try_from(delay.count()).unwrap_or(u32::MAX),
                min: delay.min(),
                max: delay.max(),
                mean: delay.mean(),
                deviation: delay.deviation(),
            }),
            peer_stats: (layout != Layout::Id32).then(|| end.to_peer_stats()),
        }
    }

    /// The report in the sender's layout, behind the header of the `fin` that it answers.
    pub(crate) fn encode(&self, layout: Layout, fin: &[u8]) -> Vec<u8> {
        let mut report = vec![0; IPERF_LEN];
        let echoed = fin.len().min(body_offset(layout));
        report.put(0, &fin[..echoed]);
        let body = &mut report[body_offset(layout)..];
        let old = layout == Layout::Id32;
        let low = |count: u64| if old { count.min(0x7FFF_FFFF) as u32 } else { count as u32 };
        let delay = if self.transit.is_some() { HAS_DELAY } else { 0 };
        body.put_u32(0, if old { VALID } else { VALID | LONG_IDS | delay });
        body.put_u64(4, self.bytes.0);
        put_decimal(body, 12, self.duration.as_secs_f64());
        for (index, count) in [self.lost, self.reordered, self.total].into_iter().enumerate() {
            body.put_u32(20 + 4 * index, low(count));
            body.put_u32(UPPER_HALVES_AT + 4 * index, (count >> 32) as u32);
        }
        put_decimal(body, 32, self.jitter.as_secs_f64());
        if let Some(transit) = self.transit {
            let count = f64::from(transit.count);
            // The sum of squared deviations travels in square microseconds.
            let squares = transit.deviation.0.powi(2) * (count - 1.0) * 1e12;
            for (offset, value) in [(40, transit.min.0), (48, transit.max.0), (56, transit.mean.0 * count)] {
                put_decimal(body, offset, value);
            }
            put_decimal(body, 64, transit.mean.0);
            put_decimal(body, 72, squares);
            body.put_u32(88, transit.count);
        }
        body.put_u32(92, (self.total as f64 / self.duration.as_secs_f64().max(1e-6)) as u32);
        body.put_u32(96, 1);
        report.extend(self.peer_stats.iter().flat_map(PeerStats::encode));
        report
    }

    /// Cuts a report to `limit` bytes. If its figures do not fit, it is marked as holding none.
    pub(crate) fn shorten(report: &mut Vec<u8>, limit: usize) {
        let offset = if report.u32_at(12) == VALID { 12 } else { 16 };
        if limit < offset + BASE_LEN && report.len() > limit {
            report[12..].fill(0);
        }
        report.truncate(limit);
        // A client of an earlier version leaves room for its own, shorter peer statistics.
        report.get_mut(IPERF_LEN..).into_iter().for_each(PeerStats::mend);
    }

    /// Reads the report of a server of any generation.
    pub fn decode(datagram: &[u8]) -> Option<Self> {
        let old = datagram.u32_at(12) == VALID;
        let body = datagram.get(if old { 12 } else { 16 }..).filter(|body| body.len() >= BASE_LEN)?;
        let flags = body.u32_at(0);
        if flags & !(LONG_IDS | HAS_DELAY) != VALID {
            return None;
        }
        let long = flags & LONG_IDS != 0 && datagram.len() >= IPERF_LEN;
        let count = |index: usize| {
            let low = body.u32_at(20 + 4 * index);
            let upper =
                if long { body.u32_at(UPPER_HALVES_AT + 4 * index) } else { (low as i32 >> 31) as u32 };
            // Real servers subtract duplicates from the loss, to below zero.
            ((u64::from(upper) << 32 | u64::from(low)) as i64).max(0) as u64
        };
        let samples = body.u32_at(88);
        let transit = (flags & HAS_DELAY != 0 && samples > 0).then(|| Transit {
            count: samples,
            min: Seconds(decimal_at(body, 40)),
            max: Seconds(decimal_at(body, 48)),
            mean: Seconds(decimal_at(body, 56) / f64::from(samples)),
            deviation: Seconds((decimal_at(body, 72).max(0.0) / 1e12 / f64::from(samples.max(2) - 1)).sqrt()),
        });
        Some(Self {
            bytes: ByteCount(body.u64_at(4)),
            duration: duration_at(body, 12),
            lost: count(0).min(count(2)),
            reordered: count(1),
            total: count(2),
            jitter: duration_at(body, 32),
            transit,
            peer_stats: datagram
                .get(IPERF_LEN..)
                .and_then(PeerStats::decode)
                .map(|(peer_stats, _)| peer_stats),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    #[test]
    fn a_report_that_does_not_fit_holds_no_figures() {
        let mut report =
            ServerReport { total: 5, ..ServerReport::default() }.encode(Layout::Id64, &[0xFF; 18]);
        ServerReport::shorten(&mut report, 40);
        assert_eq!((report.len(), report.u32_at(16)), (40, 0));
    }

    #[test]
    fn a_report_fits_every_path_and_keeps_what_fits_of_its_peer_stats() {
        const { assert!(FULL_LEN + 28 <= 576) };
        let peer_stats = Some(PeerStats::from_list([Some(7)]));
        let mut report = ServerReport { peer_stats: peer_stats.clone(), ..ServerReport::default() }
            .encode(Layout::Id64, &[0xFF; 18]);
        ServerReport::shorten(&mut report, 312);
        assert_eq!(ServerReport::decode(&report).unwrap().peer_stats, peer_stats);
    }

    proptest! {
        #![proptest_config(crate::seeded())]
        #[test]
        fn reports_survive_both_layouts(total in 0u64..1 << 40, lost in 0u64..1 << 40, bytes: u64, old: bool) {
            let (layout, total) = if old { (Layout::Id32, total >> 10) } else { (Layout::Id64, total) };
            let report = ServerReport {
                bytes: ByteCount(bytes),
                duration: Duration::from_millis(1500),
                lost: lost.min(total),
                total,
                jitter: Duration::from_micros(250),
                peer_stats: Some(PeerStats::default()),
                ..ServerReport::default()
            };
            prop_assert_eq!(ServerReport::decode(&report.encode(layout, &[0xFF; 18])), Some(report));
        }
    }
}
