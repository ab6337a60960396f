//! The steps around a classic stream that client and server share: either of them can be the sender.

pub(crate) mod tcp;
pub(crate) mod udp;

use std::time::Duration;

use crate::error::{Error, ErrorKind, Result};
use crate::plan::Length;
use crate::report::Role;
use crate::session::Terms;
use crate::stream::{Control, Order, Outcome};
use crate::units::ByteCount;

/// An old server reads one connection's header before it accepts the next, and has a backlog of five.
pub(crate) const HELD_CONNECTIONS: u32 = 4;

/// The datagram sizes that fit an Ethernet frame.
pub(crate) fn usual_datagram(ipv6: bool) -> ByteCount {
    ByteCount(if ipv6 { 1450 } else { 1470 })
}

/// Why a stream ends early, for a peer that can be told.
fn reason_to_give(control: &Control, outcome: &Outcome) -> String {
    let reason = control.reason.get().cloned().or_else(|| outcome.failure.as_ref().map(Error::to_string));
    reason.unwrap_or_else(|| "it was stopped".to_owned())
}

/// What a sender said it would send. A classic stream's end looks the same whether it was meant or not.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Promise {
    length: Length,
    role: Role,
}

impl Promise {
    pub const NONE: Self = Self { length: Length::Endless, role: Role::Server };

    pub fn of(terms: &Terms) -> Self {
        Self { length: terms.load().amount.map_or(terms.length, Length::Bytes), role: terms.role }
    }

    fn check(self, control: &Control, outcome: &Outcome) -> Result<()> {
        let figures = &outcome.local.figures;
        let (time, bytes) = (figures.duration(), figures.bytes);
        let shortfall = match self.length {
            _ if control.order() != Order::Run => return Ok(()),
            // A lost start or a slow hand-over shortens the receiver's time a little.
            Length::Time(planned)
                if time + Duration::from_millis(300) < planned.mul_f64(0.9)
                    && figures.datagrams.is_none_or(|counts| counts.lost == 0) =>
            {
                format!("{:.1} of {:.1} s", time.as_secs_f64(), planned.as_secs_f64())
            }
            Length::Bytes(amount)
                if bytes < amount && figures.datagrams.is_none() && outcome.omitted.bytes.0 == 0 =>
            {
                format!("{} of {} bytes", bytes.0, amount.0)
            }
            _ => return Ok(()),
        };
        Err(match self.role {
            Role::Client => {
                Error::new(ErrorKind::PeerGone, format!("the server stopped sending after {shortfall}"))
            }
            Role::Server => {
                Error::new(ErrorKind::EndedEarly, format!("the client stopped sending after {shortfall}"))
            }
        })
    }
}
