//! A TCP connection that has no thread: it has not said what it wants, or it wants only echoes or one reply.

use std::net::SocketAddr;
use std::time::Duration;

use super::echo::{CHECK_PERIOD, Echo};
use super::response::Response;
use super::site::Site;
use crate::lock::lock;
use crate::plan::Technique;
use crate::protocol::arrival::{Arrival, Hello, Sniffed, sniff};
use crate::protocol::channel::question::Offering;
use crate::protocol::classic::opening;
use crate::sys::{self, Interest, PeerSocket};
use crate::units::Moment;

/// Bytes that could begin a header are plain data if no more follow within this time.
const HEADER_WAIT: Duration = Duration::from_secs(1);

enum Service {
    Unknown,
    Echo(Echo),
    Response(Response),
}

pub(super) struct Waiting {
    pub socket: PeerSocket,
    pub peer: SocketAddr,
    pub opened: Moment,
    pub expires: Moment,
    serial: u64,
    read: Vec<u8>,
    first_byte_at: Option<Moment>,
    service: Service,
    /// Its header has paused, and has been answered.
    has_paused: bool,
}

pub(super) enum Step {
    Wait,
    Drop,
    AskForEcho,
    Arrive(Hello),
}

impl Waiting {
    pub fn new(socket: PeerSocket, peer: SocketAddr, serial: u64, now: Moment, limit: Duration) -> Self {
        let service = Service::Unknown;
        Self {
            socket,
            peer,
            opened: now,
            expires: now + limit,
            serial,
            read: Vec::new(),
            first_byte_at: None,
            service,
            has_paused: false,
        }
    }

    pub fn is_silent(&self) -> bool {
        self.read.is_empty()
    }

    pub fn is_echoed(&self) -> bool {
        matches!(self.service, Service::Echo(_))
    }

    pub fn is_served(&self) -> bool {
        !matches!(self.service, Service::Unknown)
    }

    pub fn interest(&self) -> Interest {
        if let Service::Response(response) = &self.service { response.interest() } else { Interest::Read }
    }

    pub fn held_until(&self) -> Option<Moment> {
        if let Service::Response(response) = &self.service { response.held_until() } else { None }
    }

    pub fn begin_echo(&mut self, echo: Echo, now: Moment) {
        // Without it, the echoes are only slower.
        let _ = self.socket.raw.set_tcp_nodelay(true);
        (self.service, self.expires) = (Service::Echo(echo), now + CHECK_PERIOD);
    }

    pub fn arrival(&self, hello: Hello, now: Moment) -> Arrival {
        let at = self.first_byte_at.unwrap_or(now);
        Arrival { peer: self.peer, hello, opened: self.opened, at, serial: self.serial }
    }

    /// Once it has `expired`, no more of its bytes are waited for.
    pub fn step(&mut self, now: Moment, site: &Site, expired: bool) -> Step {
        let mut buffer = [0; 4096];
        let goes_on = match &mut self.service {
            Service::Unknown => return self.sniff(now, site, expired, &mut buffer),
            Service::Response(response) => {
                let stepped = response.step(&self.socket, now, &mut buffer);
                stepped.is_err_and(|error| sys::is_transient(&error)) && !expired
            }
            Service::Echo(echo) if expired => {
                self.expires = now + CHECK_PERIOD;
                echo.may_stay(&lock(&site.allowances), now)
            }
            Service::Echo(echo) => match self.socket.receive(&mut buffer) {
                Ok(0) => false,
                Ok(length) => {
                    let is_allowed = echo.spend(length, &mut lock(&site.allowances), now);
                    is_allowed && self.socket.send(&buffer[..length]).is_ok_and(|sent| sent == length)
                }
                Err(error) => sys::is_transient(&error),
            },
        };
        if goes_on { Step::Wait } else { Step::Drop }
    }

    /// Invites a client to the channel, if its header has paused for that.
    fn answer_pause(&mut self, now: Moment, site: &Site) {
        let Some(has_key) = opening::read_paused(&self.read).filter(|_| !self.has_paused) else { return };
        (self.has_paused, self.expires) = (true, now + site.plan.limits.handshake_timeout);
        let sees_queues = site.plan.engine.tuning.has(Technique::SpreadQueues)
            && sys::receive_queue(&self.socket.raw).is_some();
        if Offering::of(&site.plan).suits(has_key) && site.plan.limits.admits(self.peer.ip()) {
            // Without it, the client does without the channel.
            let _ = self.socket.send(&opening::invitation(sees_queues));
        }
    }

    fn sniff(&mut self, now: Moment, site: &Site, mut ended: bool, buffer: &mut [u8]) -> Step {
        let limits = &site.plan.limits;
        loop {
            if ended && opening::read_paused(&self.read).is_some() {
                return Step::Drop;
            }
            let wanted = match sniff(&self.read, ended) {
                Sniffed::Need(total) => (total - self.read.len()).min(buffer.len()),
                Sniffed::Test(hello) => return Step::Arrive(hello),
                Sniffed::HealthCheck => return Step::Drop,
                _ if !limits.admits(self.peer.ip()) => return Step::Drop,
                Sniffed::Echo => return Step::AskForEcho,
                Sniffed::Request(key) => {
                    let Some(stream) = site.reconnects.find(key) else { return Step::Drop };
                    self.expires = now + stream.replies.hold + limits.idle_timeout;
                    self.service = Service::Response(Response::new(&stream, self.read.len()));
                    return self.step(now, site, ended);
                }
            };
            match self.socket.receive(&mut buffer[..wanted]) {
                Ok(0) => ended = true,
                Ok(length) => {
                    self.read.extend(&buffer[..length]);
                    self.expires = self.expires.min(*self.first_byte_at.get_or_insert(now) + HEADER_WAIT);
                }
                Err(error) if sys::is_transient(&error) => {
                    self.answer_pause(now, site);
                    return Step::Wait;
                }
                Err(_) => return Step::Drop,
            }
        }
    }
}
