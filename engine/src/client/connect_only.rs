//! A test of TCP handshakes alone.

use std::sync::Arc;

use super::Attempt;
use crate::error::{Context, Result};
use crate::net::Connection;
use crate::plan::Transport;
use crate::report::{Event, Flow, StreamInfo, TestReport};
use crate::session::Session;
use crate::stats::Spread;
use crate::sys::clock;
use crate::units::{Moment, Seconds};

pub(super) fn run(attempt: &Attempt<'_>, rounds: Option<u32>) -> Result<TestReport> {
    let plan = attempt.plan;
    attempt.start_moment().into_iter().for_each(|start| attempt.sleep_until(start));
    let (dialer, first) = attempt.connect_first(|dialer| dialer.connect(Transport::Tcp, 0))?;
    let mut session = Session::new(attempt.info(&dialer), attempt.outbox.clone());
    session.announce();
    let (info, mut times, mut failures) = (Arc::clone(&session.info), Spread::default(), 0);
    let mut record = |index: usize, (link, time): Connection| {
        let stream = StreamInfo::of(&link, Flow::Sending, time).doing("the connection was lost")?;
        attempt
            .outbox
            .post(Event::Connected(Arc::clone(&info), StreamInfo { id: index as u32 + 3, ..stream }));
        times.record(Seconds(time.unwrap_or_default().as_secs_f64()));
        Ok(())
    };
    record(0, first)?;
    let (start, mut round) = (clock::now(), 0);
    let end = plan.length.time().filter(|_| rounds.is_none()).map_or(Moment::NEVER, |time| start + time);
    while rounds.is_none_or(|rounds| round < rounds) && clock::now() < end && !attempt.cancel.is_cancelled() {
        let streams = usize::from(round == 0)..plan.stream_count() as usize;
        if let Err(error) = dialer.connect_many(Transport::Tcp, streams, plan.streams as usize, &mut record) {
            failures += 1;
            session.fail(error);
        }
        round = round.saturating_add(1);
        if rounds != Some(round) {
            attempt.sleep_until(end.min(start + plan.measure.interval.unwrap_or_default() * round));
        }
    }
    session.cancelled = attempt.cancel.is_cancelled();
    Ok(session.finish(|report| report.connects = Some((times, failures))))
}
