//! A test of TCP handshakes alone.

use std::collections::VecDeque;
use std::sync::Arc;

use crate::error::Result;
use crate::protocol::context::ClientContext;
use crate::protocol::io::{Command, SocketId};
use crate::protocol::machine::{Machine, Step};
use crate::protocol::session::Session;
use crate::report::{Event, Flow, TestReport};
use crate::stats::Spread;
use crate::units::{Moment, Seconds};

pub(crate) struct ConnectOnly {
    context: ClientContext,
    /// Without a count, rounds go on until the test's time is up.
    rounds: Option<u32>,
    start: Moment,
    rounds_begun: u32,
    /// This round's connections that are not done yet, each with its number.
    pending: VecDeque<(u32, SocketId)>,
    times: Spread,
    failures: u64,
}

impl ConnectOnly {
    pub fn new(context: ClientContext, rounds: Option<u32>, session: &mut Session) -> Self {
        session.announce();
        let others =
            (1..context.plan.stream_count()).map(|index| (index, context.connect_stream(session, index)));
        let pending = [(0, context.first)].into_iter().chain(others).collect();
        Self {
            context,
            rounds,
            start: session.now,
            rounds_begun: 1,
            pending,
            times: Spread::default(),
            failures: 0,
        }
    }
}

impl Machine for ConnectOnly {
    fn step(&mut self, session: &mut Session) -> Result<Step> {
        session.cancelled = session.cancel_asked;
        while let Some(&(index, socket)) = self.pending.front() {
            match session.connected(socket) {
                Ok(None) if session.cancelled => return Ok(Step::Done),
                Ok(None) => return Ok(Step::Pending),
                Ok(Some(info)) => {
                    let event =
                        Event::Connected(Arc::clone(&session.info), info.as_stream(index + 3, Flow::Sending));
                    session.command(Command::Post(event));
                    self.times.record(Seconds(info.connect_time.unwrap_or_default().as_secs_f64()));
                }
                Err(error) => {
                    self.failures += 1;
                    session.fail(error);
                }
            }
            session.close(socket);
            self.pending.pop_front();
        }
        // A long test would otherwise keep the state of millions of sockets.
        session.sockets.clear();
        let plan = &self.context.plan;
        let end = plan
            .length
            .time()
            .filter(|_| self.rounds.is_none())
            .map_or(Moment::NEVER, |time| self.start + time);
        if session.cancelled
            || self.rounds.is_some_and(|rounds| self.rounds_begun >= rounds)
            || session.reached(end)
        {
            return Ok(Step::Done);
        }
        if session.reached(self.start + plan.measure.interval.unwrap_or_default() * self.rounds_begun) {
            self.pending.extend(
                (0..plan.stream_count()).map(|index| (index, self.context.connect_stream(session, index))),
            );
            self.rounds_begun = self.rounds_begun.saturating_add(1);
        }
        Ok(Step::Pending)
    }

    fn amend(&mut self, report: &mut TestReport) {
        report.connects = Some((self.times, self.failures));
    }
}
