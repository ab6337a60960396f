//! The steps around a classic TCP stream.

use std::time::Duration;

use super::{Promise, reason_to_give};
use crate::cancel::Cancel;
use crate::error::{Error, ErrorKind, Result};
use crate::session::{TICK, Terms};
use crate::stream::{ByteSender, Control, Ending, GRACE, Handshake, Job, Order, Outcome, Source};
use crate::sys::{self, Interest, Link, clock, cores};
use crate::units::ByteCount;
use crate::wire::frames::leading_settings_len;
use crate::wire::opening::{self, Greeting};

pub(crate) fn sender(terms: &Terms, source: Source, preamble: Vec<u8>, header_data: ByteCount) -> Job {
    let (load, bursts) = (terms.load(), terms.has_bursts());
    Job::SendBytes(ByteSender { load, source, preamble, header_data, bursts, ending: Ending::HalfClose })
}

/// Takes a server's acknowledgement off the connection, if it is there. `None` while it is too early to say;
/// else whether the server is ringperf.
fn take_greeting(link: &Link) -> Result<Option<bool>> {
    let mut bytes = [0; Greeting::MAX_LEN];
    let length = match link.peek(&mut bytes) {
        Err(error) if sys::is_transient(&error) => return Ok(None),
        Ok(0) => return Ok(Some(false)),
        Ok(length) => length,
        Err(error) => {
            return Err(Error::io("the server dropped the connection", &error).with_kind(ErrorKind::PeerGone));
        }
    };
    match Greeting::read(&bytes[..length]) {
        Greeting::Incomplete => Ok(None),
        Greeting::None => Ok(Some(false)),
        Greeting::Ack { length, ringperf } => Ok(link.receive(&mut bytes[..length]).ok().map(|_| ringperf)),
        Greeting::Refusal(reason) => Err(Error::refused_by_server(reason)),
        Greeting::Iperf3 => Err(Error::new(
            ErrorKind::WrongProtocol,
            "the server speaks iperf3's protocol, not the classic one",
        )),
    }
}

/// Lets a ringperf peer take up all of `links`, since their traffic would keep it from the last ones. It greets
/// each in turn. Says whether it had greeted the first; if not, it is not waited for.
pub(crate) fn await_greetings(links: Vec<Link>, limit: Duration, cancel: &Cancel) -> bool {
    let (mut bytes, deadline) = ([0; Greeting::MAX_LEN], clock::now() + limit);
    let length = links.first().and_then(|first| first.peek(&mut bytes).ok()).unwrap_or(0);
    if !matches!(Greeting::read(&bytes[..length]), Greeting::Ack { ringperf: true, .. }) {
        return false;
    }
    for link in links {
        while clock::now() < deadline
            && !cancel.is_cancelled()
            && !link.wait(Interest::Read, TICK).unwrap_or(true)
        {}
    }
    true
}

/// Calls `attempt` whenever the socket can be read, until it has an answer. `None` if time runs out or an
/// order comes.
fn await_answer<T>(
    link: &Link,
    control: &Control,
    limit: Duration,
    mut attempt: impl FnMut() -> Result<Option<T>>,
) -> Result<Option<T>> {
    let (deadline, order) = (clock::now() + limit, control.order());
    loop {
        let readable = link.wait(Interest::Read, cores::tick(TICK).min(limit)).unwrap_or(true);
        if let Some(answer) = attempt()? {
            return Ok(Some(answer));
        }
        if clock::now() >= deadline || control.order() != order || order == Order::Abort {
            return Ok(None);
        }
        if readable {
            // Part of it is here, which keeps the socket readable.
            std::thread::sleep(Duration::from_micros(200));
        }
    }
}

/// A sender that has the connection to itself: it reads the greeting, and at the end the close.
#[derive(Default)]
pub(crate) struct Sending {
    ringperf: Option<bool>,
}

impl Handshake for Sending {
    fn check(&mut self, link: &Link) -> Result<()> {
        // A ringperf server may follow its greeting with a refusal.
        if self.ringperf != Some(false) {
            let greeted = take_greeting(link)?;
            self.ringperf = self.ringperf.or(greeted);
        }
        Ok(())
    }

    fn close(&mut self, link: &Link, control: &Control, outcome: &mut Outcome) -> Result<()> {
        if outcome.failure.is_some() {
            return Ok(());
        }
        // Closing with something unread would reset the connection under a receiver that is still reading.
        let closed = await_answer(link, control, GRACE, || {
            self.check(link)?;
            match self.ringperf.map(|_| link.receive(&mut [0; 4096])) {
                Some(Ok(0)) => Ok(Some(())),
                Some(Err(error)) if !sys::is_transient(&error) => {
                    Err(Error::io("the peer dropped the connection", &error))
                }
                _ => Ok(None),
            }
        })?;
        outcome.peer_is_ringperf = self.ringperf == Some(true);
        if closed.is_none() && outcome.peer_is_ringperf && control.order() == Order::Run {
            return Err(Error::new(ErrorKind::PeerGone, "the server did not confirm the end of the stream"));
        }
        Ok(())
    }
}

/// A receiver. What it does first depends on which end it is.
pub(crate) struct Receiving {
    pub promise: Promise,
    pub start: Start,
    /// The sender is ringperf.
    pub ringperf: bool,
    /// It reads a refusal, should the stream be ended early.
    pub hears_refusal: bool,
}

pub(crate) enum Start {
    AtOnce,
    /// The header came ahead of the test. The time starts with the data, if that comes within this limit.
    WithData(Duration),
    /// A client sends this request (if its sender does not), and gets a greeting, perhaps settings, then data.
    AfterRequest {
        request: Vec<u8>,
        limit: Duration,
        bursts: bool,
    },
}

impl Handshake for Receiving {
    fn open(&mut self, link: &Link, control: &Control) -> Result<Option<ByteCount>> {
        let (request, limit, bursts) = match &self.start {
            Start::AtOnce => return Ok(None),
            Start::WithData(limit) => {
                let waiting = || link.peek(&mut [0]).is_err_and(|error| sys::is_transient(&error));
                if !waiting() {
                    return Ok(None);
                }
                return await_answer(link, control, *limit, || Ok((!waiting()).then_some(ByteCount(0))));
            }
            Start::AfterRequest { request, limit, bursts } => (request, *limit, *bursts),
        };
        link.send_all(request, limit)
            .map_err(|error| Error::io("the server dropped the connection", &error))?;
        let silent =
            || Error::new(ErrorKind::PeerGone, "the server sent nothing back; that needs iperf 2.1 or later");
        match await_answer(link, control, limit, || take_greeting(link))? {
            None if control.order() == Order::Run => return Err(silent()),
            ringperf => self.ringperf = ringperf == Some(true),
        }
        let mut bytes = [0; 256];
        let settings = await_answer(link, control, if bursts { limit } else { Duration::ZERO }, || {
            let length = link.peek(&mut bytes).ok().filter(|&length| length >= 4 || length == 0);
            let wanted = if bursts { leading_settings_len(&bytes) } else { 0 };
            Ok(length.filter(|&length| length >= wanted).map(|_| wanted))
        });
        let length =
            settings?.filter(|&length| length > 0).and_then(|length| link.receive(&mut bytes[..length]).ok());
        Ok(Some(ByteCount(length.unwrap_or(0) as u64)))
    }

    fn close(&mut self, link: &Link, control: &Control, outcome: &mut Outcome) -> Result<()> {
        outcome.peer_is_ringperf = self.ringperf;
        if control.order() != Order::Run || outcome.failure.is_some() {
            if self.hears_refusal {
                // The reset tells it in any case.
                let _ = link.send(&opening::refusal(&reason_to_give(control, outcome)));
            }
            link.reset_on_close();
        }
        self.promise.check(control, outcome)
    }
}
