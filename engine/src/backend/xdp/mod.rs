//! UDP past the sockets: AF_XDP sends, and an XDP program receives in the driver.
//!
//! A stream keeps its socket, which holds its port, carries its control traffic, and hears ICMP.

mod assembler;
mod attachment;
mod checksum;
mod frame;
mod joined;
mod program;
mod queue;
mod receiver;
mod sender;
mod setup;

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use super::Opened;
use super::interface::{Capabilities, DatagramBackend, Message, Rejected, RingOptions, Work};
use crate::plan::BackendKind;
use crate::report::{Bypassed, EngineReport};
use crate::sys::next_hop::{self, Path, RouteQuery};
use crate::sys::{PeerSocket, RawOption, interfaces};
use attachment::Attachment;
use frame::UdpFlow;
use receiver::Receiver;
use sender::Sender;

pub(crate) use setup::{Attachments, Restart, probe, support};

/// The attached card that a stream's frames cross.
pub(crate) struct Bypass {
    attachment: Arc<Attachment>,
    /// A sender has one.
    path: Option<Path>,
}

pub struct Xdp(Half);

enum Half {
    Sending(Sender),
    Receiving(Receiver),
}

fn unsupported(why: impl Into<String>) -> io::Error {
    io::Error::new(io::ErrorKind::Unsupported, why.into())
}

/// What the socket sends. A socket of both families has an IPv4 peer by a mapped address.
fn flow_from(socket: &PeerSocket) -> io::Result<UdpFlow> {
    let on_wire = |address: SocketAddr| match address.ip().to_canonical() {
        ipv4 if ipv4.is_ipv4() => SocketAddr::new(ipv4, address.port()),
        _ => address,
    };
    let (local, peer) = socket.addresses()?;
    Ok(UdpFlow { from: on_wire(local), to: on_wire(peer) })
}

fn integer_option(socket: &PeerSocket, level: libc::c_int, name: libc::c_int) -> io::Result<libc::c_int> {
    let value = RawOption::get(&socket.raw, level, name).ok_or_else(io::Error::last_os_error)?;
    value.field(0).map(libc::c_int::from_ne_bytes).ok_or(io::ErrorKind::InvalidData.into())
}

fn tos_of(socket: &PeerSocket, flow: UdpFlow) -> io::Result<u8> {
    let (level, name) = if flow.to.is_ipv4() {
        (libc::IPPROTO_IP, libc::IP_TOS)
    } else {
        (libc::IPPROTO_IPV6, libc::IPV6_TCLASS)
    };
    integer_option(socket, level, name).map(|tos| tos as u8)
}

impl Bypass {
    /// An error says why the stream has to stay on its socket.
    pub fn find(attachments: &Attachments, socket: &PeerSocket, sends: bool) -> io::Result<Self> {
        if socket.route.is_some() {
            return Err(unsupported("the stream has no socket of its own"));
        }
        let flow = flow_from(socket)?;
        let device = integer_option(socket, libc::SOL_SOCKET, libc::SO_BINDTOIFINDEX)? as u32;
        let device = Some(device).filter(|&index| index != 0);
        let path = next_hop::path(RouteQuery {
            from: Some(flow.from),
            to: flow.to,
            device,
            tos: tos_of(socket, flow)?,
        })?;
        // Datagrams may come in by another way than the answers go out.
        let by_address = || {
            let owner = interfaces::with_address(flow.from.ip()).filter(|_| !sends)?;
            attachments.on(&next_hop::card_named(&owner.name).ok()?)
        };
        match attachments.on(&path.card).or_else(by_address) {
            Some(attachment) => Ok(Self { attachment, path: sends.then_some(path) }),
            None => Err(unsupported(format!(
                "the stream crosses {}, where the program is not attached",
                path.card.name
            ))),
        }
    }

    pub fn open(&self, socket: &PeerSocket, work: Work, ring: RingOptions) -> io::Result<Opened> {
        let attachment = Arc::clone(&self.attachment);
        let half = match (&self.path, work) {
            (Some(path), Work::SendDatagrams { size, offload, .. }) => {
                Sender::open(attachment, socket, path, size, offload).map(Half::Sending)
            }
            _ => Receiver::open(attachment, socket, ring).map(Half::Receiving),
        };
        let half = half.map_err(|error| setup::explain(&self.attachment.card, error))?;
        Ok(Opened::Xdp(Box::new(Xdp(half))))
    }
}

impl DatagramBackend for Xdp {
    fn capabilities(&self) -> Capabilities {
        let own_buffer =
            if let Half::Receiving(receiver) = &self.0 { Some(receiver.ring_bytes) } else { None };
        Capabilities { corks: false, takes_joined: true, own_buffer }
    }

    #[inline]
    fn batch_limit(&self) -> usize {
        if let Half::Sending(sender) = &self.0 { sender.batch_limit } else { 1 }
    }

    #[inline]
    fn send_batch(&mut self, batch: &[u8], size: usize) -> Result<usize, Rejected> {
        match &mut self.0 {
            Half::Sending(sender) => sender.send_batch(batch, size),
            Half::Receiving(_) => Err(Rejected { error: io::ErrorKind::Unsupported.into(), datagrams: 1 }),
        }
    }

    fn wait_for_room(&mut self, _: &PeerSocket, timeout: Duration) -> io::Result<()> {
        if let Half::Sending(sender) = &mut self.0 { sender.wait_for_room(timeout) } else { Ok(()) }
    }

    #[inline]
    fn receive_batch(&mut self, timeout: Duration, each: impl FnMut(Message<'_>)) -> io::Result<bool> {
        match &mut self.0 {
            Half::Receiving(receiver) => receiver.receive_batch(timeout, each),
            Half::Sending(_) => Err(io::ErrorKind::Unsupported.into()),
        }
    }

    #[inline]
    fn take_drops(&mut self) -> u64 {
        match &mut self.0 {
            Half::Sending(sender) => sender.take_drops(),
            Half::Receiving(receiver) => receiver.take_drops(),
        }
    }

    fn finish(&mut self) -> u64 {
        match &mut self.0 {
            Half::Sending(sender) => sender.finish(),
            Half::Receiving(receiver) => receiver.finish(),
        }
        self.take_drops()
    }

    fn bypassed(&self) -> Option<Bypassed> {
        let Half::Receiving(receiver) = &self.0 else { return None };
        Some(Bypassed { frames: receiver.taken, damaged: receiver.damaged })
    }

    fn describe(&self, report: &mut EngineReport) {
        report.backend = Some(BackendKind::Xdp);
        match &self.0 {
            Half::Sending(sender) => sender.describe(report),
            Half::Receiving(receiver) => receiver.describe(report),
        }
    }
}
