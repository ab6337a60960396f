//! Follows a TCP stream that is made of bursts with headers, and times each.

use std::io;
use std::time::Duration;

use super::meter::Counts;
use super::run::Run;
use crate::backend::ByteBackend;
use crate::error::{Error, ErrorKind, Result};
use crate::report::{Figures, FrameFigures};
use crate::stats::Spread;
use crate::task::ByteReceiver;
use crate::units::{ByteCount, Moment, Seconds, Stamp, WallOffset};
use crate::wire::frames::{BURST_HEADER_LEN, Frame};

/// The peer chooses how often its bursts come, so closer ones are reported together.
const LEAST_REPORT_GAP: Duration = Duration::from_millis(5);

pub(super) struct Bursts {
    header: [u8; BURST_HEADER_LEN],
    header_read: usize,
    /// The burst being read, and when it was written.
    current: (Frame, Stamp),
    first_byte: Moment,
    unread: usize,
    wall: WallOffset,
    trip_times: bool,
    periodic: Option<Unreported>,
}

/// The periodic bursts since the last report.
#[derive(Default)]
struct Unreported {
    began: Option<Moment>,
    times: Spread,
    counts_before: Counts,
    next_report: Moment,
}

impl Unreported {
    fn record(&mut self, began: Moment, arrived: Moment, time: Seconds, run: &Run<'_>) {
        let began = *self.began.get_or_insert(began);
        self.times.record(time);
        if arrived < self.next_report {
            return;
        }
        let (counts, before) = (run.meter.counts, self.counts_before);
        let omitted = run.meter.timetable.is_omitting();
        let zero = if omitted { run.timeline.start } else { run.meter.timetable.zero() };
        run.intervals.report_burst(Figures {
            start: began.since(zero),
            end: arrived.since(zero),
            omitted,
            bytes: ByteCount(counts.bytes - before.bytes),
            calls: counts.calls - before.calls,
            read_eighths: std::array::from_fn(|bin| counts.read_eighths[bin] - before.read_eighths[bin]),
            frames: Some(FrameFigures {
                count: self.times.count(),
                delay: self.times,
                ..FrameFigures::default()
            }),
            ..Figures::default()
        });
        *self = Self { counts_before: counts, next_report: arrived + LEAST_REPORT_GAP, ..Self::default() };
    }
}

impl Bursts {
    pub fn new(job: &ByteReceiver, wall: WallOffset) -> Self {
        Self {
            header: [0; BURST_HEADER_LEN],
            header_read: 0,
            current: Default::default(),
            first_byte: Moment(0),
            unread: 0,
            wall,
            trip_times: job.trip_times,
            periodic: job.frames.and_then(|load| load.burst).map(|_| Unreported::default()),
        }
    }

    /// Follows data that was read before the stream began. It may end anywhere.
    pub fn catch_up(&mut self, mut data: &[u8], arrived: Moment, run: &mut Run<'_>) -> Result<()> {
        while !data.is_empty() {
            let header = &mut self.header[self.header_read..];
            let length = data.len().min(if header.is_empty() { self.unread } else { header.len() });
            let copied = length.min(header.len());
            header[..copied].copy_from_slice(&data[..copied]);
            self.took(length, arrived, run)?;
            data = &data[length..];
        }
        Ok(())
    }

    pub fn read(
        &mut self,
        backend: &mut impl ByteBackend,
        size: usize,
        timeout: Duration,
    ) -> io::Result<usize> {
        if self.header_read < BURST_HEADER_LEN {
            return backend.read(&mut self.header[self.header_read..], timeout);
        }
        backend.discard(size.min(self.unread), timeout)
    }

    pub fn took(&mut self, length: usize, arrived: Moment, run: &mut Run<'_>) -> Result<()> {
        if self.header_read == 0 {
            self.first_byte = arrived;
        }
        if self.header_read == BURST_HEADER_LEN {
            self.unread -= length;
        } else {
            self.header_read += length;
            if self.header_read < BURST_HEADER_LEN {
                return Ok(());
            }
            let previous_id = self.current.0.id;
            self.current = Frame::read_burst_header(&self.header).ok_or_else(|| {
                Error::new(ErrorKind::Malformed, "the peer sent a burst that is shorter than its header")
            })?;
            self.unread = self.current.0.size as usize - BURST_HEADER_LEN;
            run.meter.counts.frames_missed +=
                u64::from(self.current.0.id.saturating_sub(previous_id).saturating_sub(1));
        }
        if self.unread == 0 {
            self.complete(arrived, run);
        }
        Ok(())
    }

    fn complete(&mut self, arrived: Moment, run: &mut Run<'_>) {
        let ((frame, written), now) = (self.current, self.wall.stamp(arrived));
        let time = now.minus(match self.periodic {
            None => frame.due(),
            Some(_) if self.trip_times => written,
            Some(_) => self.wall.stamp(self.first_byte),
        });
        if let Some(times) = &mut run.meter.delay {
            times.record(now.minus(written));
        }
        if let Some(times) = &mut run.meter.frame_delay {
            times.record(time);
        }
        if let Some(unreported) = &mut self.periodic {
            unreported.record(self.first_byte, arrived, time, run);
        }
        run.meter.counts.frames += 1;
        self.header_read = 0;
    }
}
