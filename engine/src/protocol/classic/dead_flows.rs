//! UDP streams that showed no sign of life while others did, as over one dead member of a bundle.
//!
//! The protocol has nothing but the flow itself to ask about them. So they are counted as lost, and the test fails.

use crate::error::{Error, ErrorKind};
use crate::protocol::io::StreamId;
use crate::protocol::session::Session;
use crate::protocol::state::StreamState;
use crate::report::{Damage, DatagramFigures, End, Figures, Flow, SizeCounts, TestInfo};
use crate::task::Outcome;

const PORTS_NAMED: usize = 16;

/// The receiver's end of a stream that lasted as long as `sent`, and of whose `total` datagrams none came.
fn all_lost(test: &TestInfo, sent: &Figures, total: u64) -> End {
    let datagrams = Some(DatagramFigures { total, lost: total, ..DatagramFigures::default() });
    End {
        figures: Figures { end: sent.end, datagrams, ..Figures::default() },
        damage: test.verify.then(Damage::default),
        sizes: test.mix.map(|mix| SizeCounts { first: 0, received: vec![0; mix.parts().count()] }),
        ..End::default()
    }
}

fn total(outcome: &Outcome) -> u64 {
    outcome.local.figures.datagrams.unwrap_or_default().total
}

/// If no receiver has reported, it may be only the way back that is broken.
fn lose_sent(session: &mut Session, unheard: &[StreamId]) -> Vec<StreamId> {
    if !session.outcomes(Some(Flow::Sending)).any(|outcome| outcome.remote.is_some()) {
        return Vec::new();
    }
    for id in unheard {
        if let Some(outcome) = &mut session.streams[id.0].outcome {
            outcome.remote = Some(all_lost(&session.info, &outcome.local.figures, total(outcome)));
        }
    }
    unheard.to_vec()
}

fn got_nothing(stream: &StreamState) -> bool {
    let is_refused = |error: &Error| matches!(error.kind(), ErrorKind::Denied | ErrorKind::Refused);
    stream.flow == Flow::Receiving
        && stream.outcome.as_ref().is_some_and(|outcome| {
            outcome.local.figures.datagrams.is_some()
                && stream.progress.began.is_none()
                && outcome.fin.is_none()
                && !outcome.failure.as_ref().is_some_and(is_refused)
        })
}

/// Each was asked for as much as the streams that did come.
fn lose_awaited(session: &mut Session) -> Vec<StreamId> {
    let ended: Vec<_> =
        session.outcomes(Some(Flow::Receiving)).filter(|outcome| outcome.fin.is_some()).collect();
    let Some(&model) = ended.first() else { return Vec::new() };
    let sum = ended.iter().fold(0u64, |sum, outcome| sum.saturating_add(total(outcome)));
    let lost = all_lost(&session.info, &model.local.figures, sum / ended.len() as u64);
    let zero = model.zero;
    let mut dead = Vec::new();
    for (index, stream) in session.streams.iter_mut().enumerate().filter(|(_, stream)| got_nothing(stream)) {
        if let Some(outcome) = &mut stream.outcome {
            outcome.local = End { host: outcome.local.host.take(), ..lost.clone() };
            outcome.zero = zero;
            dead.push(StreamId(index));
        }
    }
    dead
}

fn describe(session: &Session, dead: &[StreamId]) -> String {
    let ends = dead.iter().filter_map(|id| session.streams[id.0].info);
    let mut flows: Vec<_> = ends.map(|info| (info.local.port(), info.peer.port())).collect();
    flows.sort_unstable();
    flows.dedup();
    let mut named: Vec<String> =
        flows.iter().take(PORTS_NAMED).map(|(local, peer)| format!("{local} with {peer}")).collect();
    if flows.len() > PORTS_NAMED {
        named.push("and more".to_owned());
    }
    let count = format!("{} of {} streams", dead.len(), session.streams.len());
    format!("{count} showed no sign of arriving, and are counted as lost (ports {})", named.join(", "))
}

/// Called once the streams have ended. `unheard` are the senders whose receivers never said anything.
pub(super) fn count_as_lost(session: &mut Session, unheard: &[StreamId]) {
    let mut dead = lose_sent(session, unheard);
    if !session.cancelled {
        dead.extend(lose_awaited(session));
    }
    if dead.is_empty() {
        return;
    }
    let error = Error::new(ErrorKind::NoReport, describe(session, &dead));
    for id in dead {
        if let Some(outcome) = &mut session.streams[id.0].outcome {
            // This says more than each stream could by itself.
            let earlier = outcome.failure.replace(error.clone());
            session.failure.take_if(|failure| Some(&*failure) == earlier.as_ref());
        }
    }
    session.fail(error);
}

/// A server's error for a ringperf client's test of `all` streams, of which only those with these numbers came.
/// A range of ports gives each server an equal run of them.
pub(super) fn missing(mut numbers: Vec<u32>, all: u32) -> Option<Error> {
    numbers.sort_unstable();
    numbers.dedup();
    let (first, last) = numbers.first().zip(numbers.last())?;
    let count = numbers.len() as u32;
    let is_run = last - first == count - 1 && first.is_multiple_of(count) && all.is_multiple_of(count);
    (count < all && !is_run).then(|| {
        let message =
            format!("{} of its {all} streams never arrived, and the figures leave them out", all - count);
        Error::new(ErrorKind::PeerGone, message)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn streams_are_missing_unless_they_may_have_gone_to_other_ports() {
        let is_missing = |numbers: &[u32]| missing(numbers.to_vec(), 8).is_some();
        assert!(is_missing(&[0, 2, 4, 6]) && is_missing(&[0, 1, 2]) && is_missing(&[1, 2]));
        assert!(!is_missing(&[7, 6, 5, 4, 3, 2, 1, 0]) && !is_missing(&[5, 4]) && !is_missing(&[3]));
    }
}
