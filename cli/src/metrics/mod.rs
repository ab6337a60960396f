//! `--metrics`: a server's counters, as a page for Prometheus.

mod counters;
mod http;

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, TcpListener, ToSocketAddrs};

use crate::failure::Failure;
use crate::flags::values::Allowed;

pub use counters::Metrics;

/// `:PORT` is every address of both IP versions, as for Prometheus's own exporters.
pub fn address(text: &str) -> Result<SocketAddr, Allowed> {
    let found = match text.strip_prefix(':').and_then(|port| port.parse::<u16>().ok()) {
        Some(port) => Some((Ipv6Addr::UNSPECIFIED, port).into()),
        None => text.to_socket_addrs().into_iter().flatten().min_by_key(SocketAddr::is_ipv6),
    };
    let found = found.filter(|address| address.port() > 0);
    found.ok_or_else(|| "ADDRESS:PORT, such as 127.0.0.1:9201, [::]:9201 or :9201".into())
}

/// `[::]` stands for both IP versions, or for the one that this host has.
fn listen<L>(address: SocketAddr, bind: impl Fn(SocketAddr) -> io::Result<L>) -> io::Result<Vec<L>> {
    if address.ip() != Ipv6Addr::UNSPECIFIED {
        return Ok(vec![bind(address)?]);
    }
    let unless_taken = |address| match bind(address) {
        Err(cause) if cause.kind() == io::ErrorKind::AddrInUse => Err(cause),
        bound => Ok(bound.ok()),
    };
    let any_v4 = (Ipv4Addr::UNSPECIFIED, address.port()).into();
    // Where an IPv6 socket takes IPv4 too, the later bind fails, so only this one tells of another program.
    drop(unless_taken(any_v4)?);
    Ok(match unless_taken(address)? {
        Some(v6) => [v6].into_iter().chain(bind(any_v4).ok()).collect(),
        None => vec![bind(any_v4)?],
    })
}

/// Serves the page until the process ends.
pub fn serve(address: SocketAddr) -> Result<Metrics, Failure> {
    let failed = |cause: &dyn std::fmt::Display| {
        Failure::other(format_args!(
            "cannot serve metrics on {address}: {cause}; give --metrics another address or port"
        ))
    };
    let metrics = Metrics::new().map_err(|cause| failed(&cause))?;
    let started =
        listen(address, TcpListener::bind).and_then(|listeners| http::serve(listeners, &metrics.registry()));
    started.map(|()| metrics).map_err(|cause| failed(&cause))
}

#[cfg(test)]
mod tests {
    use std::io::ErrorKind::{AddrInUse, Unsupported};

    use super::*;

    #[test]
    fn a_bare_port_does_without_a_missing_ip_version_but_not_without_a_taken_one() {
        let bound = |fails_on_v6: bool, kind: io::ErrorKind| {
            let bind = |at: SocketAddr| {
                if at.is_ipv6() == fails_on_v6 { Err(kind.into()) } else { Ok(at.to_string()) }
            };
            listen(address(":9201").unwrap(), bind).map(|all| all.join(" ")).map_err(|cause| cause.kind())
        };
        assert_eq!(bound(true, Unsupported), Ok("0.0.0.0:9201".into()));
        assert_eq!(bound(false, Unsupported), Ok("[::]:9201".into()));
        assert_eq!([bound(true, AddrInUse), bound(false, AddrInUse)], [Err(AddrInUse), Err(AddrInUse)]);
    }
}
