//! What a sender said it would send. A classic stream's end looks the same whether it was meant or not.

use std::time::Duration;

use super::settings::Settings;
use crate::error::{Error, ErrorKind};
use crate::plan::{Length, Workload};
use crate::protocol::io::StreamId;
use crate::protocol::session::Session;
use crate::protocol::spec::StreamSpec;
use crate::protocol::state::Told;
use crate::report::{DatagramFigures, Role};
use crate::task::{Outcome, Timing};
use crate::units::{ByteCount, Moment, Stamp};

/// A slow hand-over shortens the receiver's time a little.
const TIME_SLACK: Duration = Duration::from_millis(300);
/// A busy host shortens it by up to a tenth more, but by no more than this.
const LONGEST_HAND_OVER: Duration = Duration::from_secs(1);
/// Two clocks' rates differ by less than one part in this.
const CLOCK_TOLERANCE: u32 = 1000;

/// What is known of when the sender began.
#[derive(Clone, Copy, Debug)]
pub(super) enum Began {
    /// Its first data may come much later, if that is lost.
    NotBefore(Moment),
    /// The same, by the clock that stamps its datagrams.
    NotBeforeStamp(Stamp),
    /// Only that its first datagram came then, which says nothing if some were lost.
    WithDatagram(Moment),
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Announced {
    length: Length,
    began: Began,
    /// What a datagram counts for in the amount, and the most that a lost one held. They differ in a mix.
    block: ByteCount,
    largest: ByteCount,
    /// A ringperf sender that knows of the warm-up sends its amount after that.
    pub amount_follows_warm_up: bool,
}

impl Began {
    /// Of a UDP stream whose first datagram came at `arrived`. Only ringperf always says when it began.
    pub fn of_datagrams(settings: &Settings, arrived: Moment) -> Self {
        if settings.ringperf.is_some() {
            Self::NotBeforeStamp(settings.start)
        } else {
            Self::WithDatagram(arrived)
        }
    }
}

impl Announced {
    pub fn of(spec: &StreamSpec, began: Began) -> Self {
        let load = spec.load();
        let sizes = spec.mix.iter().flat_map(|mix| mix.parts().map(|(size, _)| size));
        Self {
            length: load.amount.map_or(spec.length, Length::Bytes),
            began,
            block: load.block,
            largest: sizes.max().unwrap_or(load.block),
            amount_follows_warm_up: !matches!(spec.workload, Workload::Bounceback(_)),
        }
    }

    /// The most by which the sender began before the receiver's time did. `start` is a client's.
    fn head_start(&self, outcome: &Outcome, omit: Duration, start: Option<Moment>) -> Option<Duration> {
        let figures = &outcome.local.figures;
        let since = |moment: Moment| (outcome.zero - omit).since(moment.max(start.unwrap_or_default()));
        let lost = figures.datagrams.unwrap_or_default().lost + outcome.omitted.datagrams.lost;
        match self.began {
            Began::NotBefore(moment) => Some(since(moment)),
            Began::WithDatagram(moment) => (lost == 0).then(|| since(moment)),
            Began::NotBeforeStamp(stamp) => {
                Some(outcome.fin?.sent.since(stamp).saturating_sub(omit + figures.duration()))
            }
        }
    }

    /// The most of the amount that the sender can have sent.
    fn most_sent(&self, outcome: &Outcome, omitted_share: f64) -> ByteCount {
        let sent = |bytes: ByteCount, counts: DatagramFigures| {
            let with_lost = bytes.0.saturating_add(counts.lost.saturating_mul(self.largest.0));
            with_lost.max(counts.total.saturating_mul(self.block.0))
        };
        let figures = &outcome.local.figures;
        let counted = sent(figures.bytes, figures.datagrams.unwrap_or_default());
        let omitted = sent(outcome.omitted.bytes, outcome.omitted.datagrams);
        ByteCount(counted.saturating_add((omitted as f64 * omitted_share).ceil() as u64))
    }

    /// How far a stream got, if it fell short.
    fn shortfall(
        &self,
        outcome: &Outcome,
        timing: Timing,
        start: Option<Moment>,
        role: Role,
    ) -> Option<String> {
        let figures = &outcome.local.figures;
        let seconds = figures.duration().as_secs_f64();
        let head_start = self.head_start(outcome, timing.omit, start);
        match self.length {
            Length::Time(planned) => {
                let last_gap = if figures.datagrams.is_some() { timing.gap } else { Duration::ZERO };
                let slack =
                    TIME_SLACK + (planned / 10).min(LONGEST_HAND_OVER) + planned / CLOCK_TOLERANCE + last_gap;
                (head_start? + figures.duration() + slack < planned)
                    .then(|| format!("{seconds:.1} of {:.1} s", planned.as_secs_f64()))
            }
            Length::Bytes(amount) => {
                // The two ends' warm-ups end apart, so the end of this one's may hold some of the amount.
                // Only datagrams come evenly enough to tell how much.
                let head_start = head_start.filter(|_| figures.datagrams.is_some());
                let unsure = head_start.filter(|_| self.amount_follows_warm_up && !timing.omit.is_zero());
                let share =
                    unsure.map_or(1.0, |time| (time + TIME_SLACK).div_duration_f64(timing.omit).min(1.0));
                (self.most_sent(outcome, share) < amount)
                    .then(|| format!("{} of {} bytes", figures.bytes.0, amount.0))
            }
            // It is for the client to end such a test.
            _ => (role == Role::Client).then(|| format!("{seconds:.1} s")),
        }
    }

    /// Fails a receiver that has ended by itself, if it fell short. `start` is a client's.
    pub fn check(mut self, session: &mut Session, receiver: StreamId, start: Option<Moment>) {
        let role = session.info.role;
        self.amount_follows_warm_up &= role == Role::Server || session.peer_stops_on_time;
        let stream = session.stream(receiver);
        let outcome = stream.outcome.as_ref().filter(|_| stream.told == Told::Nothing);
        let Some(shortfall) = outcome.and_then(|outcome| self.shortfall(outcome, stream.timing, start, role))
        else {
            return;
        };
        let (kind, peer) = match role {
            Role::Client => (ErrorKind::PeerGone, "server"),
            Role::Server => (ErrorKind::EndedEarly, "client"),
        };
        session
            .fail_stream(receiver, Error::new(kind, format!("the {peer} stopped sending after {shortfall}")));
    }
}

/// Why a stream ends early, for a peer that can be told.
pub(super) fn reason_to_give(session: &Session, id: StreamId) -> String {
    let own = session.streams[id.0].outcome.as_ref().and_then(|outcome| outcome.failure.as_ref());
    own.or(session.failure.as_ref()).map_or_else(|| "it was stopped".to_owned(), Error::to_string)
}
