//! Sockets that carry a test's bytes over SCTP.

use std::net::SocketAddr;

use socket2::{Domain, Socket, Type};

use super::resolve::{resolve, scoped};
use crate::error::{Context, Error, ErrorKind, Result};
use crate::plan::{Family, SocketOptions};
use crate::sys::sctp;

pub(crate) fn open(domain: Domain) -> Result<Socket> {
    sctp::protocol().and_then(|protocol| Socket::new(domain, Type::STREAM, Some(protocol))).map_err(|cause| {
        let missing = "this system has no SCTP, which takes Linux and its sctp module; try `modprobe sctp`";
        match sctp::is_missing(&cause) {
            true => Error::new(ErrorKind::Unsupported, missing),
            false => Error::io("cannot open an SCTP socket", &cause),
        }
    })
}

pub(super) fn apply(socket: &Socket, options: &SocketOptions) -> Result<()> {
    if options.no_delay {
        sctp::set_no_delay(socket).doing("cannot turn Nagle's algorithm off")?;
    }
    if let Some(size) = options.mss {
        sctp::set_segment_size(socket, size)
            .doing(format_args!("cannot set the segment size to {}", size.0))?;
    }
    if let Some(streams) = options.sctp_streams {
        sctp::set_streams(socket, streams).doing("cannot set the number of SCTP streams")?;
    }
    Ok(())
}

/// Binds to each of `names` that has the IP version of `like`, on the port of that.
pub(crate) fn bind_all(
    socket: &Socket,
    names: &[String],
    like: SocketAddr,
    device: Option<&str>,
) -> Result<()> {
    let mut addresses = Vec::new();
    for name in names {
        addresses.extend(resolve(name, like.port(), Family::Any)?);
    }
    addresses.retain(|address| address.is_ipv4() == like.is_ipv4());
    addresses.dedup();
    if addresses.is_empty() {
        let version = if like.is_ipv4() { 4 } else { 6 };
        return Err(Error::new(
            ErrorKind::InvalidPlan,
            format!("none of the addresses for SCTP is of IPv{version}"),
        ));
    }
    for address in addresses {
        sctp::add_address(socket, scoped(address, device))
            .doing(format_args!("cannot bind to {}", address.ip()))?;
    }
    Ok(())
}
