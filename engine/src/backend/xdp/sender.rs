//! Sends a socket's datagrams past it, as frames on a transmit queue of their own.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use libc::{IPPROTO_IP, IPPROTO_IPV6};

use super::attachment::Attachment;
use super::frame::{Framer, HeaderFields, UDP_LEN, UdpFlow};
use super::queue::TransmitQueue;
use super::{flow_from, integer_option, unsupported};
use crate::backend::Rejected;
use crate::report::EngineReport;
use crate::sys::next_hop::{self, Path, Watch};
use crate::sys::{self, PeerSocket};

/// A batch has one time stamp, and one system call.
const BATCH: usize = 256;
const BATCH_BYTES: usize = 128 << 10;
/// The time between two looks at the link, at the next hop, and at what ICMP has told the socket.
const LOOK_PERIOD: Duration = Duration::from_millis(10);
/// The same while no frame can leave.
const OUTAGE_LOOK_PERIOD: Duration = Duration::from_millis(1);
const DRAIN_PATIENCE: Duration = Duration::from_millis(500);
const FLOW_LABEL_BITS: u32 = 0xF_FFFF;

pub(super) struct Sender {
    attachment: Arc<Attachment>,
    /// `None` only while it is dropped.
    queue: Option<TransmitQueue>,
    socket: PeerSocket,
    flow: UdpFlow,
    framer: Framer,
    watch: Watch,
    pub batch_limit: usize,
    longest_payload: usize,
    next_look: Instant,
    /// An ICMP error that the loop has yet to hear of.
    icmp_error: Option<io::Error>,
    /// The `errno` that keeps frames from leaving.
    outage: Option<i32>,
}

/// The longest payload that fits the path, as the kernel now knows it.
fn longest_on_path(socket: &PeerSocket, flow: UdpFlow) -> io::Result<usize> {
    let (level, name) = match socket.raw.local_addr()?.is_ipv4() {
        true => (IPPROTO_IP, libc::IP_MTU),
        false => (IPPROTO_IPV6, libc::IPV6_MTU),
    };
    let mtu = integer_option(socket, level, name).or_else(|_| {
        // A socket forgets its route when its TOS is set. Connecting looks it up again.
        socket.raw.connect(&socket.raw.peer_addr()?)?;
        integer_option(socket, level, name)
    });
    Ok((mtu? as usize).saturating_sub(flow.ip_header_len() + UDP_LEN))
}

fn header_fields(socket: &PeerSocket, flow: UdpFlow, path: &Path) -> io::Result<HeaderFields> {
    let (level, ttl) =
        if flow.to.is_ipv4() { (IPPROTO_IP, libc::IP_TTL) } else { (IPPROTO_IPV6, libc::IPV6_UNICAST_HOPS) };
    let flow_label = match socket.addresses()?.1 {
        SocketAddr::V6(peer) => u32::from_be(peer.flowinfo()) & FLOW_LABEL_BITS,
        SocketAddr::V4(_) => 0,
    };
    Ok(HeaderFields {
        source: path.interface.address,
        next_hop: next_hop::resolve(path)?,
        vlan: path.interface.vlan.map(|(tag, _)| tag),
        tos: super::tos_of(socket, flow)?,
        ttl: integer_option(socket, level, ttl)? as u8,
        flow_label,
    })
}

fn forbids_fragments(socket: &PeerSocket, flow: UdpFlow) -> bool {
    let is = |level, name, value| integer_option(socket, level, name).is_ok_and(|set| set == value);
    if flow.to.is_ipv4() {
        is(IPPROTO_IP, libc::IP_MTU_DISCOVER, libc::IP_PMTUDISC_DO)
    } else {
        is(IPPROTO_IPV6, libc::IPV6_DONTFRAG, 1)
            || is(IPPROTO_IPV6, libc::IPV6_MTU_DISCOVER, libc::IPV6_PMTUDISC_DO)
    }
}

impl Sender {
    pub fn open(
        attachment: Arc<Attachment>,
        socket: &PeerSocket,
        path: &Path,
        size: usize,
        batches: bool,
    ) -> io::Result<Self> {
        if sys::pacing_rate(&socket.raw).is_some() {
            return Err(unsupported("its frames go past the kernel's pacing; give a rate with -b alone"));
        }
        let flow = flow_from(socket)?;
        let watch = Watch::new(path)?;
        let framer = Framer::new(flow, header_fields(socket, flow, path)?);
        let on_path = longest_on_path(socket, flow)?;
        // Where the user has forbidden fragments, the loop tells of a datagram that is too long as it does for a socket.
        if size > on_path && !forbids_fragments(socket, flow) {
            return Err(unsupported(format!(
                "it does not fragment; use datagrams of at most {on_path} bytes"
            )));
        }
        let queue = attachment.queues.take(&path.card)?;
        let in_frame = queue.longest_frame - framer.header_len();
        let sender = Self {
            attachment,
            queue: Some(queue),
            socket: socket.clone(),
            flow,
            framer,
            watch,
            batch_limit: if batches { (BATCH_BYTES / size).clamp(1, BATCH) } else { 1 },
            longest_payload: on_path.min(in_frame),
            next_look: Instant::now(),
            icmp_error: None,
            outage: None,
        };
        if size.min(on_path) > in_frame {
            return Err(unsupported(format!(
                "a frame must fit a page; use datagrams of at most {in_frame} bytes"
            )));
        }
        Ok(sender)
    }

    #[inline]
    pub fn send_batch(&mut self, batch: &[u8], size: usize) -> Result<usize, Rejected> {
        let refuse = |error| Rejected { error, datagrams: batch.len().div_ceil(size) };
        if self.outage.is_some() {
            self.wake();
        }
        if let Some(error) = self.icmp_error.take().or(self.outage.map(io::Error::from_raw_os_error)) {
            return Err(refuse(error));
        }
        if size.min(batch.len()) > self.longest_payload {
            return Err(refuse(io::Error::from_raw_os_error(libc::EMSGSIZE)));
        }
        // A last datagram that is shorter comes again, as a batch of its own.
        let template = self.framer.template(size.min(batch.len()).max(1));
        let queued = self.queue.as_mut().map_or(0, |queue| queue.push(template, batch));
        self.wake();
        if queued == 0 { Err(refuse(io::ErrorKind::WouldBlock.into())) } else { Ok(queued) }
    }

    /// The look comes after the frames have left, so that it does not make them late.
    #[inline]
    fn wake(&mut self) {
        if let Some(Err(error)) = self.queue.as_mut().map(TransmitQueue::wake) {
            self.outage = error.raw_os_error();
            self.next_look = Instant::now();
        } else if Instant::now() >= self.next_look {
            self.look();
        }
    }

    /// Without a carrier a driver keeps the frames, and would send them all when it returns.
    #[cold]
    fn look(&mut self) {
        let card = &self.attachment.card;
        let is_up = sys::is_running(&self.socket.raw, &card.name)
            || next_hop::link(card.index).is_ok_and(|link| link.has_carrier);
        self.outage = (!is_up).then_some(libc::ENETDOWN);
        self.next_look = Instant::now() + if is_up { LOOK_PERIOD } else { OUTAGE_LOOK_PERIOD };
        if let Some(address) = self.watch.next_hop() {
            self.framer.set_next_hop(address);
        }
        if let Ok(Some(error)) = self.socket.raw.take_error() {
            if sys::is_too_long(&error) {
                let on_path = longest_on_path(&self.socket, self.flow).unwrap_or(usize::MAX);
                self.longest_payload = self.longest_payload.min(on_path);
            }
            self.icmp_error = Some(error);
        }
    }

    pub fn wait_for_room(&mut self, timeout: Duration) -> io::Result<()> {
        self.queue.as_mut().map_or(Ok(()), |queue| queue.wait_for_room(timeout))
    }

    #[inline]
    pub fn take_drops(&mut self) -> u64 {
        self.queue.as_mut().map_or(0, |queue| std::mem::take(&mut queue.dropped))
    }

    pub fn finish(&mut self) {
        if let Some(queue) = &mut self.queue {
            queue.dropped += queue.drain(DRAIN_PATIENCE) as u64;
        }
    }

    pub fn describe(&self, report: &mut EngineReport) {
        match self.queue.as_ref().and_then(|queue| queue.copies.as_ref()) {
            Some(why) => {
                let note = format!("XDP sends in copy mode: {why}");
                report.fallbacks.push(note.clone());
                report.declined.push(note);
            }
            None => report.zerocopy = true,
        }
        if let Some(other) = &self.watch.moved_to {
            let note = format!(
                "the route moved to {other}, and XDP went on sending by {}",
                self.attachment.card.name
            );
            report.fallbacks.push(note.clone());
            report.declined.push(note);
        }
    }
}

impl Drop for Sender {
    fn drop(&mut self) {
        if let Some(queue) = self.queue.take() {
            self.attachment.queues.give_back(queue);
        }
    }
}
