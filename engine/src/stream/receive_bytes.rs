//! The TCP receive loop.

use std::fs::File;
use std::io::Write;
use std::time::Duration;

use super::bursts::Bursts;
use super::control::Order;
use super::low_water::LowWaterMark;
use super::payload;
use super::read_pace::ReadPace;
use super::run::{Run, broken};
use super::verify::ByteVerifier;
use crate::backend::ByteBackend;
use crate::backend::stream_io::{StreamIo, is_transient};
use crate::error::{Error, ErrorKind, Result};
use crate::plan::Technique;
use crate::task::{ByteReceiver, Outcome, Start};
use crate::units::ByteCount;

const LARGE_READ: ByteCount = ByteCount(4 << 20);
/// iperf's size, for tests that look at single reads.
const USUAL_READ: ByteCount = ByteCount(128 << 10);
/// Its worth of data must fit the sender's buffer: 625 KB at 100 Gbit/s.
const NAP: Duration = Duration::from_micros(50);

/// How a stream is read.
struct Reads<'a> {
    size: usize,
    bursts: Option<Bursts>,
    output: Option<File>,
    verifier: Option<&'a mut ByteVerifier>,
}

impl ByteReceiver {
    pub(super) fn run(
        self,
        io: &mut StreamIo<'_, impl ByteBackend>,
        run: &mut Run<'_>,
        output: Option<File>,
        start: &Start,
        read_lengths: bool,
        outcome: &mut Outcome,
    ) -> Result<()> {
        let single_reads = self.bursts || read_lengths || self.output.is_some() || self.seed.is_some();
        let most = match self.output.is_some() || self.seed.is_some() {
            _ if read_lengths => run.footprint.batch_bytes(),
            true => run.footprint.block_bytes(),
            false => usize::MAX,
        };
        let size =
            self.read_size.unwrap_or(if single_reads { USUAL_READ } else { LARGE_READ }).as_usize().min(most);
        let mut lengths = vec![0u32; if read_lengths { size + 1 } else { 0 }];
        (run.meter.delay, run.meter.frame_delay) =
            (run.meter.times(self.trip_times), run.meter.times(self.frames.is_some()));
        let mut bursts = self.bursts.then(|| Bursts::new(&self, io.clock.wall));
        if let Some(bursts) = &mut bursts {
            bursts.catch_up(&start.burst_start, start.at, run)?;
        }
        run.meter.counts.bytes += start.already_read.0;
        let mut verifier = self.seed.map(|seed| ByteVerifier::new(payload::seeded(seed, run.footprint)));
        let result =
            self.receive(io, run, Reads { size, bursts, output, verifier: verifier.as_mut() }, &mut lengths);
        let counted = lengths.iter().enumerate().filter(|&(_, &count)| count > 0);
        outcome.read_lengths.extend(counted.map(|(length, &count)| (ByteCount(length as u64), count.into())));
        outcome.local.damage = verifier.map(|verifier| verifier.damage);
        result
    }

    fn receive(
        self,
        io: &mut StreamIo<'_, impl ByteBackend>,
        run: &mut Run<'_>,
        Reads { size, mut bursts, mut output, mut verifier }: Reads<'_>,
        lengths: &mut [u32],
    ) -> Result<()> {
        let mut kept = vec![0; if output.is_some() || verifier.is_some() { size } else { 0 }];
        let mut low_water = LowWaterMark::new(run.timeline.start);
        // A receiver that naps does so once, each time that it has emptied the socket.
        let mut may_nap = false;
        let mut pace = self.rate.map(|rate| ReadPace::new(rate, run.timeline.start));
        let largest = pace.as_ref().map_or(size, |pace| pace.largest_read().min(size));
        loop {
            run.retune();
            // What is left once the test is over is taken at once.
            if let Some(pace) = pace.as_ref().filter(|_| run.control.order() == Order::Run) {
                run.control.sleep(pace.due.since(io.clock.now()));
            }
            if self.quick_ack {
                io.socket.acknowledge_at_once();
            }
            let before = io.clock.now();
            let timeout =
                if may_nap { Duration::ZERO } else { low_water.bound(run.read_timeout(io.clock, before)) };
            let read = match &mut bursts {
                Some(bursts) => bursts.read(&mut io.backend, largest, timeout),
                None if !kept.is_empty() => io.backend.read(&mut kept[..largest], timeout),
                None => io.backend.discard(largest, timeout),
            };
            let now = io.clock.now();
            let go_on = match read {
                Ok(0) => {
                    run.timeline.end_at_close(now);
                    false
                }
                Ok(length) => {
                    may_nap = run.tuning.has(Technique::Naps);
                    run.count(now, length, 1);
                    if let Some(pace) = &mut pace {
                        pace.took(ByteCount(length as u64), now);
                    }
                    run.meter.counts.read_eighths[(length - 1) * 8 / size.max(length)] += 1;
                    lengths.get_mut(length).into_iter().for_each(|count| *count = count.saturating_add(1));
                    if let Some(bursts) = &mut bursts {
                        bursts.took(length, now, run)?;
                    }
                    verifier.iter_mut().for_each(|verifier| verifier.check(&kept[..length]));
                    let saved = output.iter_mut().try_for_each(|file| file.write_all(&kept[..length]));
                    saved.map_err(|error| {
                        Error::io("cannot write the file", &error).with_kind(ErrorKind::File)
                    })?;
                    run.keep_receiving(self.most, run.meter.counts.bytes)
                }
                Err(error) if is_transient(&error) && may_nap => {
                    io.clock.sleep(NAP);
                    may_nap = false;
                    true
                }
                Err(error) if is_transient(&error) => {
                    io.clock.spun += if timeout.is_zero() { now.since(before) } else { Duration::ZERO };
                    run.keep_waiting(before, run.meter.counts.bytes)
                }
                Err(error) => return Err(broken(&error)),
            };
            if !go_on {
                return Ok(());
            }
            low_water.follow(io.socket, run.tuning.has(Technique::Rcvlowat), run.meter.counts.bytes, now);
        }
    }
}
