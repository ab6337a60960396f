//! The simulated senders.

use std::time::Duration;

use super::{Loop, Surroundings, Thread, Turn};
use crate::error::Result;
use crate::simulator::network::Datagrams;
use crate::stream::pure::{Order, Run};
use crate::task::{ByteSender, DatagramSender, Ending, Fin, Load, Outcome, Pace};
use crate::units::{BitRate, ByteCount, Moment};

/// When a sender's load is due, and how much of it is left.
struct Budget {
    load: Load,
}

pub struct Bytes<'a> {
    budget: Budget,
    ending: Ending,
    thread: &'a Thread,
    /// What was unacknowledged at the last look, once all is written.
    draining: Option<u64>,
}

pub struct DatagramStream {
    job: DatagramSender,
    budget: Budget,
    sequence: u64,
}

impl Budget {
    fn rate(&self) -> Option<BitRate> {
        if let Pace::Steady { rate, .. } = self.load.pace { Some(rate) } else { None }
    }

    fn due(&self, run: &Run<'_>, rate: BitRate) -> Moment {
        run.timeline.start + Duration::from_secs_f64(run.meter.counts.bytes as f64 * 8.0 / rate.0 as f64)
    }

    fn remaining(&self, run: &Run<'_>) -> u64 {
        let amount = self.load.amount.filter(|_| !run.meter.timetable.is_omitting());
        let counted = run.meter.counts.bytes - run.meter.at_zero().bytes;
        amount.map_or(u64::MAX, |amount| amount.0.saturating_sub(counted))
    }
}

impl<'a> Bytes<'a> {
    pub fn new(
        job: ByteSender,
        thread: &'a Thread,
        run: &mut Run<'_>,
        around: &mut Surroundings<'_>,
    ) -> Self {
        if let Ok(tcp) = around.tcp() {
            tcp.write(job.preamble);
        }
        let budget = Budget { load: job.load };
        run.meter.counts.bytes += job.header_data.0;
        Self { budget, ending: job.ending, thread, draining: None }
    }

    /// Returns when it has more to write, unless it has finished.
    fn write(&mut self, run: &mut Run<'_>, around: &mut Surroundings<'_>) -> Result<Option<Moment>> {
        let now = around.network.now;
        let (rate, block) = (self.budget.rate(), self.budget.load.block.0);
        while run.keep_sending(now) && self.budget.remaining(run) > 0 {
            let due = rate.map_or(now, |rate| self.budget.due(run, rate));
            let room = around.tcp()?.room();
            if room == 0 {
                run.waited(now);
            }
            if due > now || room == 0 {
                return Ok(Some(run.timeline.deadline.min(if due > now { due } else { Moment::NEVER })));
            }
            let turn = rate.map_or(room, |rate| block * around.network.batch(block, rate));
            let length = turn.min(self.budget.remaining(run));
            run.count(now, length as usize, 1);
            let socket = &mut around.kernel.sockets[around.socket];
            if let Some(tcp) = &mut socket.tcp {
                tcp.written += length;
                tcp.transmit(around.network, socket.ends);
                self.thread.look_at(tcp);
            }
        }
        Ok(None)
    }
}

impl Loop for Bytes<'_> {
    fn step(&mut self, run: &mut Run<'_>, around: &mut Surroundings<'_>) -> Result<Turn> {
        let now = around.network.now;
        if self.draining.is_none()
            && let Some(wake) = self.write(run, around)?
        {
            return Ok(Turn::Waits(wake));
        }
        let tcp = around.tcp()?;
        tcp.closed |= self.ending != Ending::Drain;
        let queued = tcp.unacknowledged();
        match self.draining.replace(queued) {
            Some(before) if queued < before => {
                run.meter.queued = Some(ByteCount(before));
                run.count(now, 0, 0);
                run.meter.queued = None;
            }
            _ => run.waited(now),
        }
        run.meter.counts_queued =
            self.ending == Ending::HalfCloseUntilTold && run.control.order() == Order::Finish;
        Ok(if queued == 0 || run.meter.counts_queued { Turn::Ended } else { Turn::Waits(Moment::NEVER) })
    }

    fn conclude(&mut self, run: &mut Run<'_>, around: &mut Surroundings<'_>, outcome: &mut Outcome) {
        around.socket().resets_on_close |= outcome.failure.is_some() || run.control.order() == Order::Abort;
    }
}

impl DatagramStream {
    pub fn new(job: DatagramSender, around: &mut Surroundings<'_>) -> Self {
        for bytes in &job.preamble {
            around.send(Datagrams::one(bytes.clone()));
        }
        Self { budget: Budget { load: job.load }, job, sequence: 0 }
    }
}

impl Loop for DatagramStream {
    fn step(&mut self, run: &mut Run<'_>, around: &mut Surroundings<'_>) -> Result<Turn> {
        around.check_port()?;
        let now = around.network.now;
        let size = self.job.load.block.0;
        // With no limit, the host is some times faster than the path.
        let rate = self.budget.rate().unwrap_or(BitRate(around.network.path.rate.0 * 4));
        loop {
            let due = self.budget.due(run, rate).min(run.timeline.deadline);
            if !run.keep_sending(due.min(now)) {
                return Ok(Turn::Ended);
            }
            if due > now {
                return Ok(Turn::Waits(due));
            }
            let remaining = self.budget.remaining(run);
            if remaining == 0 {
                return Ok(Turn::Ended);
            }
            // A listener takes a stream from its first datagrams, which it reads one by one.
            let batch = if self.sequence < 8 { 1 } else { around.network.batch(size, rate) };
            let count = batch.min(remaining.div_ceil(size));
            let mut start = self.job.header.clone();
            start.resize(start.len().max(24).min(size as usize), b'0');
            self.job.layout.stamp(&mut start, size as usize, self.sequence, around.wall.stamp(now));
            if around
                .network
                .path
                .drops
                .is_none_or(|(remainder, divisor)| self.sequence % divisor != remainder)
            {
                around.send(Datagrams { start, size: size as usize, count });
            }
            run.count(due, (count * size) as usize, count as usize);
            self.sequence += count;
            run.meter.counts.datagrams = self.sequence;
        }
    }

    fn conclude(&mut self, _: &mut Run<'_>, around: &mut Surroundings<'_>, outcome: &mut Outcome) {
        outcome.fin = Some(Fin {
            layout: self.job.layout,
            total: self.sequence,
            sent: around.wall.stamp(around.network.now),
            length: self.job.load.block.as_usize(),
        });
    }
}
