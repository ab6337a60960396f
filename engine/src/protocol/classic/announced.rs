//! What a sender said it would send. A classic stream's end looks the same whether it was meant or not.

use std::time::Duration;

use crate::error::{Error, ErrorKind};
use crate::plan::Length;
use crate::protocol::io::StreamId;
use crate::protocol::session::Session;
use crate::protocol::spec::StreamSpec;
use crate::protocol::state::Told;
use crate::report::Role;
use crate::units::Moment;

/// A lost start or a slow hand-over shortens the receiver's time a little.
const TIME_SLACK: Duration = Duration::from_millis(300);

#[derive(Clone, Copy, Debug)]
pub(super) struct Announced {
    length: Length,
    /// The sender began no earlier. Its first data may come much later, if it has to be sent again.
    not_before: Moment,
}

impl Announced {
    pub const NOTHING: Self = Self { length: Length::Endless, not_before: Moment(0) };

    pub fn of(spec: &StreamSpec, not_before: Moment) -> Self {
        Self { length: spec.load().amount.map_or(spec.length, Length::Bytes), not_before }
    }

    /// Fails a receiver that has ended by itself, if it fell short. `start` is a client's.
    pub fn check(self, session: &mut Session, receiver: StreamId, start: Option<Moment>) {
        let stream = session.stream(receiver);
        let Some(outcome) = stream.outcome.as_ref().filter(|_| stream.told == Told::Nothing) else { return };
        let figures = &outcome.local.figures;
        let (time, bytes) = (figures.duration(), figures.bytes);
        let late_start =
            (outcome.zero - stream.timing.omit).since(self.not_before.max(start.unwrap_or_default()));
        let shortfall = match self.length {
            Length::Time(planned)
                if late_start + time + TIME_SLACK < planned.mul_f64(0.9)
                    && figures.datagrams.is_none_or(|counts| counts.lost == 0) =>
            {
                format!("{:.1} of {:.1} s", time.as_secs_f64(), planned.as_secs_f64())
            }
            Length::Bytes(amount)
                if bytes < amount && figures.datagrams.is_none() && outcome.omitted.bytes.0 == 0 =>
            {
                format!("{} of {} bytes", bytes.0, amount.0)
            }
            _ => return,
        };
        let (kind, peer) = match session.info.role {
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
