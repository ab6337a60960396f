//! The connections that a server makes back to its client, in a dual or tradeoff test.

use std::time::Duration;

use super::Shared;
use super::classic_streams::Request;
use crate::classic::udp::Report;
use crate::classic::{HELD_CONNECTIONS, tcp};
use crate::error::{Context, Result};
use crate::net::{self, Connection, Dialer};
use crate::plan::{Direction, Payload, Transport};
use crate::session::Session;
use crate::stream::{Source, Task};
use crate::sys::{Link, clock};
use crate::units::ByteCount;
use crate::wire::settings::Extension;

const GREETING_WAIT: Duration = Duration::from_secs(2);

pub(super) struct Call {
    request: Request,
    dialer: Dialer,
}

impl Call {
    /// The call that the stream on `link` asks for.
    pub fn new(shared: &Shared, request: &Request, link: &Link) -> Result<Self> {
        let (mut local, mut peer) = link.addresses().doing("the connection was lost")?;
        local.set_port(0);
        peer.set_port(request.settings.port);
        let plan = shared.plan();
        let (device, options, timeout) =
            (plan.local.device.clone(), request.options.clone(), plan.limits.handshake_timeout);
        let dialer =
            Dialer { peer, local: Some(local), device, options, timeout, cancel: shared.stop.clone() };
        Ok(Self { request: request.clone(), dialer })
    }

    /// Senders that began one by one would keep the cores from the calls still to be made and taken up. Only
    /// ringperf's client is sure to take many at once.
    fn starts_with_others(&self) -> Option<Extension> {
        self.request
            .settings
            .ringperf
            .filter(|own| own.streams > HELD_CONNECTIONS && self.request.start.is_none())
    }

    /// The header that lets the client take up a TCP call ahead of its data.
    fn header_ahead(&self) -> Option<Vec<u8>> {
        let asked = self.starts_with_others().filter(|asked| !asked.header_uncounted)?;
        let mut settings = self.request.own_settings();
        settings.ringperf = Some(Extension { streams: asked.streams, ..Extension::default() });
        (self.request.terms.transport == Transport::Tcp).then(|| settings.to_tcp())
    }

    fn task(&self, (link, connect_time): Connection) -> Result<Task> {
        let (request, terms) = (&self.request, &self.request.terms);
        let mut task = match (terms.transport, self.header_ahead()) {
            (Transport::Udp, _) => {
                net::size_udp_buffers(&link.socket, &request.options, terms.rate);
                request.udp_sender(link, Report::Optional, |_| {})?
            }
            (_, Some(header)) => {
                link.send_all(&header, self.dialer.timeout).doing("the client dropped the connection")?;
                let (source, sent) = (Source::open(&Payload::Digits)?, ByteCount(header.len() as u64));
                terms.task(link, tcp::sender(terms, source, Vec::new(), sent), tcp::Sending::default())
            }
            (_, None) => terms.task(link, request.tcp_sender(Vec::new())?, tcp::Sending::default()),
        };
        let start = request.start.unwrap_or_default().max(clock::now());
        task.timing.start = self.starts_with_others().is_none().then_some(start);
        task.connect_time = connect_time;
        Ok(task)
    }
}

/// Makes the calls, and gives each a stream of `session`.
pub(super) fn make(calls: &[Call], session: &mut Session) -> Result<()> {
    let Some(first) = calls.first() else { return Ok(()) };
    let transport = first.request.terms.transport;
    if first.starts_with_others().is_none() {
        return calls
            .iter()
            .try_for_each(|call| session.launch(call.task(call.dialer.connect(transport, 0)?)?));
    }
    // In a dual test the client's first data lets the senders go.
    let second_half = first.request.direction == Direction::Tradeoff;
    if second_half {
        session.hold_again();
    }
    let mut links = Vec::new();
    first.dialer.connect_many(transport, 0..calls.len(), calls.len(), |index, connection| {
        links.push(connection.0.clone());
        session.launch(calls[index].task(connection)?)
    })?;
    if second_half {
        links.retain(|_| first.header_ahead().is_some());
        tcp::await_greetings(links, GREETING_WAIT, &first.dialer.cancel);
        session.start(None);
    }
    Ok(())
}
