//! The simulated receivers.

use std::collections::VecDeque;
use std::time::Duration;

use super::{Loop, Surroundings, Thread, Turn};
use crate::error::Result;
use crate::simulator::network::Datagrams;
use crate::stream::pure::{ReceiveAccounting, Run};
use crate::task::{ByteReceiver, DatagramReceiver, Outcome, Start};
use crate::units::{ByteCount, Moment};
use crate::wire::datagram::Header;

/// How often a receiver that has seen its stream's end asks whether stragglers are still worth waiting for.
const STRAGGLER_POLL: Duration = Duration::from_millis(20);

pub struct Bytes {
    most: Option<ByteCount>,
}

pub struct DatagramStream<'a> {
    job: DatagramReceiver,
    accounting: ReceiveAccounting<'a, &'a Thread>,
    thread: &'a Thread,
    /// Each with when it is to be sent.
    held_replies: VecDeque<(Moment, Vec<u8>)>,
}

/// For a receiver that has emptied its socket.
fn await_more(run: &mut Run<'_>, now: Moment, most: Option<ByteCount>, received: u64) -> Turn {
    if !run.keep_receiving(most, received) || !run.keep_waiting(now, received) {
        return Turn::Ended;
    }
    let lingers_until = |(at, _, linger): (Moment, _, Duration)| run.timeline.last_progress.max(at) + linger;
    Turn::Waits(run.control.finish().map_or(Moment::NEVER, lingers_until))
}

impl Bytes {
    pub fn new(job: &ByteReceiver, start: &Start, run: &mut Run<'_>) -> Self {
        run.meter.counts.bytes += start.already_read.0;
        Self { most: job.most }
    }
}

impl Loop for Bytes {
    fn step(&mut self, run: &mut Run<'_>, around: &mut Surroundings<'_>) -> Result<Turn> {
        let now = around.network.now;
        // What came before a reset can still be read.
        if let Some(length @ 1..) = around.socket().tcp.as_mut().map(|tcp| tcp.discard()) {
            run.count(now, length as usize, 1);
        }
        if around.tcp()?.is_at_eof() {
            run.timeline.end_at_close(now);
            return Ok(Turn::Ended);
        }
        Ok(await_more(run, now, self.most, run.meter.counts.bytes))
    }
}

impl<'a> DatagramStream<'a> {
    pub fn new(
        job: DatagramReceiver,
        thread: &'a Thread,
        run: &mut Run<'_>,
        around: &Surroundings<'_>,
    ) -> Self {
        let accounting = ReceiveAccounting::new(
            &job,
            run,
            thread,
            around.wall,
            &*thread.notify,
            false,
            around.network.now,
        );
        Self { job, accounting, thread, held_replies: VecDeque::new() }
    }

    /// Returns when the next is due.
    fn send_replies(&mut self, around: &mut Surroundings<'_>) -> Moment {
        let now = around.network.now;
        self.held_replies
            .extend(self.thread.replies.take().into_iter().map(|(hold, reply)| (now + hold, reply)));
        while self.held_replies.front().is_some_and(|&(due, _)| due <= now)
            && let Some((_, reply)) = self.held_replies.pop_front()
        {
            around.send(Datagrams::one(reply));
        }
        self.held_replies.front().map_or(Moment::NEVER, |&(due, _)| due)
    }
}

impl Loop for DatagramStream<'_> {
    fn step(&mut self, run: &mut Run<'_>, around: &mut Surroundings<'_>) -> Result<Turn> {
        let now = around.network.now;
        around.check_port().or_else(|closed| if self.accounting.has_fin() { Ok(()) } else { Err(closed) })?;
        while let Some((arrived, Datagrams { start, size, count })) = around.socket().datagrams.pop_front() {
            let format = (self.job.recognise)(&start);
            if matches!(format.decode(&start, around.delivered.datagrams), Header::Data { .. }) {
                around.delivered.datagrams += count;
            }
            // As the socket filter hands over a batch: its first header, and its length.
            self.accounting.record_truncated(run, arrived, &start, size, size * count as usize);
        }
        let next_reply = self.send_replies(around);
        self.accounting.publish(run);
        if self.accounting.is_over(run, Some(now)) && self.held_replies.is_empty() {
            return Ok(Turn::Ended);
        }
        if self.accounting.has_fin() {
            return Ok(Turn::Waits(now + STRAGGLER_POLL));
        }
        Ok(match await_more(run, now, self.job.most, run.meter.counts.calls) {
            Turn::Waits(wake) => Turn::Waits(wake.min(next_reply)),
            Turn::Ended => Turn::Ended,
        })
    }

    fn conclude(&mut self, run: &mut Run<'_>, around: &mut Surroundings<'_>, outcome: &mut Outcome) {
        self.accounting.conclude(run, outcome, around.network.now);
    }
}
