//! Posts a session's intervals once they are whole, and what is heard of them later.

use std::sync::Arc;

use super::intervals::take_earliest;
use super::io::Command;
use super::session::Session;
use crate::report::{Event, Feedback, Figures, Flow};

impl Session {
    /// Posts a group's earliest interval, once each of its streams that still runs has cut it.
    fn post_interval(&mut self, group: usize) -> bool {
        let streams = self.streams.iter_mut().filter(|stream| stream.group == group);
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
