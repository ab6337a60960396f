//! Posts a session's intervals once they are whole, and what is heard of them later.

use std::sync::Arc;

use super::intervals::{IntervalQueue, take_earliest};
use super::io::Command;
use super::session::Session;
use super::state::StreamState;
use crate::report::{Event, Feedback, Figures, Flow};

impl Session {
    fn is_beyond_room(&self, queue: fn(&StreamState) -> &IntervalQueue) -> bool {
        // Streams cut at the same moments, and their notes come one by one.
        self.streams.iter().map(|stream| queue(stream).waiting().saturating_sub(2)).sum::<usize>()
            > self.interval_room
    }

    /// Gives up the intervals that there is no longer room for.
    fn shed_intervals(&mut self) {
        if self.is_beyond_room(|stream| &stream.fed_intervals) {
            for stream in &mut self.streams {
                stream.fed_intervals = IntervalQueue::new(None, stream.timing.omit);
            }
        }
        let mut room = (self.interval_room / self.streams.len().max(1)).saturating_add(1);
        if let Some(history) = self.history.as_mut().filter(|history| history.len() > room) {
            history.retain(|event| {
                let is_interval = matches!(event, Event::Interval(..));
                let stays = !is_interval || room > 0;
                room = room.saturating_sub(is_interval.into());
                stays
            });
        }
    }

    /// Posts a group's earliest interval, once each of its streams that still runs has cut it.
    fn post_interval(&mut self, group: usize) -> bool {
        // A stream that stands still must not make the others' intervals pile up.
        let is_full = self.is_beyond_room(|stream| &stream.intervals);
        let is_due =
            |stream: &&mut StreamState| stream.group == group && (!is_full || stream.intervals.waiting() > 0);
        let streams = self.streams.iter_mut().filter(is_due);
        let Some(samples) = take_earliest(streams.map(|stream| (stream.info, &mut stream.intervals))) else {
            return false;
        };
        let samples: Vec<_> =
            samples.into_iter().filter_map(|(info, figures)| Some((info?, figures))).collect();
        if let Some((_, figures)) = samples.first().filter(|_| self.info_of(group).feedback) {
            self.feedback.reported(figures);
        }
        self.post_of(group, |test| Event::Interval(test, samples));
        true
    }

    fn post_feedback(&mut self, feedback: Feedback) {
        self.command(Command::Post(Event::Feedback(Arc::clone(&self.info), Box::new(feedback))));
    }

    pub(super) fn post_intervals(&mut self) {
        self.shed_intervals();
        for group in 0..=self.groups.len() {
            while self.post_interval(group) {}
        }
        let more_follow = self.info.feedback
            && self.streams.iter().any(|stream| stream.group == 0 && stream.intervals.is_pending());
        while let Some(feedback) = self.feedback.take_whole(more_follow) {
            self.post_feedback(feedback);
        }
    }

    /// Posts what has been heard of the remaining intervals. No more will come.
    pub(super) fn post_last_feedback(&mut self) {
        let senders = self.of_flow(Some(Flow::Sending)).filter(|stream| stream.group == 0);
        let received = senders.filter_map(|stream| Some(&stream.outcome.as_ref()?.remote.as_ref()?.figures));
        let total = Figures::sum(received);
        for feedback in self.feedback.take_rest(total.as_ref()) {
            self.post_feedback(feedback);
        }
    }

    /// The sum of the earliest interval that a server has yet to tell its client of.
    pub(super) fn take_fed_interval(&mut self) -> Option<Figures> {
        let samples = take_earliest(self.streams.iter_mut().map(|stream| ((), &mut stream.fed_intervals)))?;
        Figures::sum(samples.iter().map(|(_, figures)| figures))
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::plan::{Protocol, Transport};
    use crate::protocol::io::{Input, SocketId};
    use crate::protocol::session::Timeouts;
    use crate::protocol::spec::StreamSpec;
    use crate::protocol::state::SocketState;
    use crate::report::{Role, TestInfo};
    use crate::task::{Job, Note};
    use crate::units::{Moment, WallOffset};

    #[test]
    fn intervals_do_not_pile_up_behind_a_stream_that_stands_still() {
        let second = Duration::from_secs(1);
        let info = TestInfo::new(Role::Server, Protocol::Iperf3, Transport::Tcp, ([127, 0, 0, 1], 1).into());
        let mut session =
            Session::new(info, Moment(0), WallOffset(0), Timeouts { handshake: second, idle: second });
        (session.interval_room, session.history) = (10, Some(Vec::new()));
        session.sockets.push(SocketState::default());
        let mut spec = StreamSpec::default();
        (spec.measure.interval, spec.measure.feed) = (Some(second), Some(second));
        let [moving, _] =
            [(); 2].map(|()| session.launch(SocketId(0), spec.task(Job::ReceiveBytes(spec.byte_receiver()))));
        for start in 0..100 {
            let figures = Figures { start: second * start, end: second * (start + 1), ..Figures::default() };
            session.take(Input::Stream(moving, Note::Interval(Box::new(figures))));
            session.post_intervals();
        }
        let stream = session.stream(moving);
        assert_eq!((stream.intervals.waiting(), stream.fed_intervals.waiting()), (12, 0));
        assert_eq!(session.history.map(|events| events.len()), Some(5));
    }
}
