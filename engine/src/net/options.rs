//! A plan's socket options, applied. One that cannot be set is an error that names it.

use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr, SocketAddrV6};
use std::time::Duration;

use socket2::{Domain, Socket, TcpKeepalive, Type};

use super::sctp;
use crate::error::{Context, Error, ErrorKind, Result};
use crate::plan::{Keepalive, SocketOptions, Transport};
use crate::sys::{self, fast, interfaces};
use crate::units::{BitRate, ByteCount};

/// A receiver that loses its core for this long loses no datagram.
const RECEIVE_TIME: Duration = Duration::from_millis(50);
const SEND_TIME: Duration = Duration::from_millis(1);
/// Higher ones take a privilege, which a server must not lend to its clients.
const MAX_PRIORITY: u8 = 6;

/// A socket for `address`'s family, on `device`, with `options` set.
pub(crate) fn open(
    transport: Transport,
    address: SocketAddr,
    device: Option<&str>,
    options: &SocketOptions,
) -> Result<Socket> {
    let (domain, ipv6) = (Domain::for_address(address), address.is_ipv6());
    let socket = match transport {
        Transport::Udp => Socket::new(domain, Type::DGRAM, None).doing("cannot open a socket"),
        Transport::Tcp if options.sctp => sctp::open(domain),
        Transport::Tcp if !options.mptcp => {
            Socket::new(domain, Type::STREAM, None).doing("cannot open a socket")
        }
        Transport::Tcp => sys::multipath_tcp()
            .and_then(|protocol| Socket::new(domain, Type::STREAM, Some(protocol)))
            .doing("cannot open a Multipath TCP socket"),
    }?;
    socket.set_nonblocking(true).doing("cannot open a socket")?;
    if let Some(device) = device {
        sys::bind_to_device(&socket, device, ipv6)
            .doing(format_args!("cannot bind to the interface '{device}'"))?;
    }
    apply(&socket, transport, ipv6, options)?;
    Ok(socket)
}

/// Sets options on a socket that is already connected.
pub(crate) fn configure(
    socket: &Socket,
    transport: Transport,
    ipv6: bool,
    options: &SocketOptions,
) -> Result<()> {
    // A segment size in the peer's SYN already binds both directions, but the BSDs send none.
    apply(
        socket,
        transport,
        ipv6,
        &SocketOptions { mss: options.mss.filter(|_| options.sctp), ..options.clone() },
    )?;
    limit_mss(socket, options)?;
    if transport == Transport::Tcp && options.window.is_some() && options.window_clamp.is_none() {
        sys::open_receive_window(socket);
    }
    Ok(())
}

pub(crate) fn keep_alive(socket: &Socket, Keepalive { idle, interval, count }: Keepalive) -> Result<()> {
    let keepalive = idle.into_iter().fold(TcpKeepalive::new(), TcpKeepalive::with_time);
    sys::keepalive_probes(keepalive, interval, count)
        .and_then(|keepalive| socket.set_tcp_keepalive(&keepalive))
        .doing("cannot set the control connection's keepalive")
}

fn apply(socket: &Socket, transport: Transport, ipv6: bool, options: &SocketOptions) -> Result<()> {
    if let Some(size) = options.window {
        set_largest(size, |size| socket.set_send_buffer_size(size)).doing("cannot set the send buffer")?;
        set_largest(size, |size| socket.set_recv_buffer_size(size)).doing("cannot set the receive buffer")?;
    }
    if let Some(tos) = options.tos {
        let set = if ipv6 { sys::set_traffic_class(socket, tos) } else { socket.set_tos_v4(tos.into()) };
        set.doing("cannot set the type of service")?;
    }
    // After the type of service, from which Linux derives one.
    match options.priority {
        Some(priority @ ..=MAX_PRIORITY) => {
            sys::set_priority(socket, priority).doing("cannot set the priority")?
        }
        Some(_) => return Err(Error::new(ErrorKind::InvalidPlan, "a priority is 0 to 6")),
        None => {}
    }
    if let Some(ttl) = options.ttl.map(u32::from) {
        // A TTL of 0 keeps multicast on this host, and means nothing else.
        let unicast =
            if ipv6 { socket.set_unicast_hops_v6(ttl.max(1)) } else { socket.set_ttl_v4(ttl.max(1)) };
        let multicast = || match (transport, ipv6) {
            (Transport::Tcp, _) => Ok(()),
            (Transport::Udp, true) => socket.set_multicast_hops_v6(ttl),
            (Transport::Udp, false) => socket.set_multicast_ttl_v4(ttl),
        };
        unicast.and_then(|()| multicast()).doing("cannot set the time to live")?;
    }
    if options.local_only {
        // Linux's IPv6 ignores the option, but no router passes a packet on its last hop.
        let set = if ipv6 { socket.set_unicast_hops_v6(1) } else { sys::forbid_routing(socket) };
        set.doing("cannot keep the traffic on the local network")?;
    }
    if let Some(rate) = options.kernel_pacing {
        sys::set_kernel_pacing(socket, rate).doing("cannot set the kernel's pacing rate")?;
    }
    match transport {
        Transport::Udp if options.dont_fragment => {
            sys::forbid_fragments(socket, ipv6).doing("cannot forbid fragments")
        }
        Transport::Udp => Ok(()),
        Transport::Tcp if options.sctp => sctp::apply(socket, options),
        Transport::Tcp => apply_tcp(socket, options),
    }
}

fn apply_tcp(socket: &Socket, options: &SocketOptions) -> Result<()> {
    if options.no_delay {
        socket.set_tcp_nodelay(true).doing("cannot turn Nagle's algorithm off")?;
    }
    options.mss.map_or(Ok(()), |mss| set_mss(socket, mss))?;
    if let Some(size) = options.window_clamp {
        sys::clamp_window(socket, size).doing("cannot clamp the receive window")?;
    }
    if let Some(timeout) = options.send_timeout {
        sys::set_send_timeout(socket, timeout).doing("cannot set the send timeout")?;
    }
    let Some(name) = &options.congestion else { return Ok(()) };
    sys::set_congestion(socket, name).map_err(|cause| {
        let doing = format!("cannot use the congestion control '{name}'");
        match cause.kind() {
            io::ErrorKind::NotFound | io::ErrorKind::PermissionDenied => Error::new(
                ErrorKind::Unsupported,
                format!("{doing}: this kernel does not offer it; see sysctl net.ipv4.tcp_allowed_congestion_control"),
            ),
            _ => Error::io(doing, &cause),
        }
    })
}

fn set_mss(socket: &Socket, mss: ByteCount) -> Result<()> {
    sys::set_mss(socket, mss).doing(format_args!("cannot set the segment size to {}", mss.0))
}

/// Lowers a connection's segment size to the asked one, where the system could not take that before the handshake.
pub(crate) fn limit_mss(socket: &Socket, options: &SocketOptions) -> Result<()> {
    let exceeded = options.mss.filter(|&asked| sys::mss(socket).is_some_and(|agreed| agreed > asked));
    exceeded.map_or(Ok(()), |mss| set_mss(socket, mss))
}

/// Linux cuts a buffer to its cap. The BSDs refuse it instead, so ask for less until they agree.
fn set_largest(wanted: ByteCount, set: impl Fn(usize) -> io::Result<()>) -> io::Result<()> {
    let mut size = wanted.as_usize().min(1 << 30);
    loop {
        match set(size) {
            Err(error) if sys::is_out_of_buffers(&error) && size > 4096 => size -= size / 4,
            result => return result,
        }
    }
}

/// Sizes a UDP socket's buffers from its rate, unless the user fixed them. TCP's are left to the kernel:
/// a fixed size would cap a long path.
pub(crate) fn size_udp_buffers(socket: &Socket, options: &SocketOptions, rate: Option<BitRate>) {
    if options.window.is_some() {
        return;
    }
    let worth = |time: Duration, unknown: u64| rate.map_or(unknown, |rate| rate.bytes_in(time).0);
    let receive = ByteCount(worth(RECEIVE_TIME, 16 << 20).clamp(4 << 20, 64 << 20));
    let send = ByteCount(worth(SEND_TIME, 1 << 20).clamp(104 << 10, 4 << 20));
    // What was granted shows in the result.
    if !fast::force_receive_buffer(socket, receive) {
        let _ = set_largest(receive, |size| socket.set_recv_buffer_size(size));
    }
    let _ = set_largest(send, |size| socket.set_send_buffer_size(size));
}

/// The interface that `device` names, as IPv4 and as IPv6 want it; any, by default.
pub(super) fn multicast_interface(device: Option<&str>) -> (Ipv4Addr, u32) {
    let Some(device) = device else { return (Ipv4Addr::UNSPECIFIED, 0) };
    let address =
        interfaces::all().into_iter().filter(|interface| interface.name == device).find_map(|interface| {
            if let IpAddr::V4(address) = interface.ip() { Some(address) } else { None }
        });
    (address.unwrap_or(Ipv4Addr::UNSPECIFIED), interfaces::index_of(device).unwrap_or(0))
}

pub(crate) fn join_group(
    socket: &Socket,
    group: SocketAddr,
    source: Option<IpAddr>,
    device: Option<&str>,
) -> Result<()> {
    let (address, index) = multicast_interface(device);
    sys::hear_only_own_groups(socket, group.is_ipv6());
    match (group, source) {
        (SocketAddr::V4(group), None) => socket.join_multicast_v4(group.ip(), &address),
        (SocketAddr::V4(group), Some(IpAddr::V4(source))) => {
            sys::join_source_group_v4(socket, source, *group.ip(), address)
        }
        (SocketAddr::V6(group), None) => socket.join_multicast_v6(group.ip(), index.max(group.scope_id())),
        (SocketAddr::V6(mut group), Some(IpAddr::V6(source))) => {
            group.set_scope_id(index.max(group.scope_id()));
            sys::join_source_group_v6(socket, group, SocketAddrV6::new(source, 0, 0, 0))
        }
        _ => Err(io::Error::other("the source is of the other IP version")),
    }
    .doing(format_args!(
        "cannot join the multicast group {} (without a route to it, name an interface: GROUP%DEVICE)",
        group.ip()
    ))
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use super::*;

    #[test]
    fn a_priority_outlasts_the_type_of_service_and_is_bounded() {
        let open_with = |priority: u8| {
            let options =
                SocketOptions { priority: Some(priority), tos: Some(0x10), ..SocketOptions::default() };
            open(Transport::Udp, (Ipv4Addr::LOCALHOST, 0).into(), None, &options)
        };
        assert_eq!(open_with(3).unwrap().priority().unwrap(), 3);
        assert_eq!(open_with(7).unwrap_err().kind(), ErrorKind::InvalidPlan);
    }
}
