//! `--metrics`: a server's counters, as a page for Prometheus.

mod counters;
mod http;

use std::net::{Ipv4Addr, SocketAddr, TcpListener, ToSocketAddrs};

use crate::failure::Failure;
use crate::flags::values::Allowed;

pub use counters::Metrics;

/// `:PORT` is every IPv4 address, as for Prometheus's own exporters.
pub fn address(text: &str) -> Result<SocketAddr, Allowed> {
    let found = match text.strip_prefix(':').and_then(|port| port.parse::<u16>().ok()) {
        Some(port) => Some((Ipv4Addr::UNSPECIFIED, port).into()),
        None => text.to_socket_addrs().into_iter().flatten().min_by_key(SocketAddr::is_ipv6),
    };
    let found = found.filter(|address| address.port() > 0);
    found.ok_or_else(|| "ADDRESS:PORT, such as 127.0.0.1:9201, [::]:9201 or :9201".into())
}

/// Serves the page until the process ends.
pub fn serve(address: SocketAddr) -> Result<Metrics, Failure> {
    let failed = |cause: &dyn std::fmt::Display| {
        Failure::other(format_args!(
            "cannot serve metrics on {address}: {cause}; give --metrics another address or port"
        ))
    };
    let metrics = Metrics::new().map_err(|cause| failed(&cause))?;
    let started = TcpListener::bind(address).and_then(|listener| http::serve(listener, metrics.registry()));
    started.map(|()| metrics).map_err(|cause| failed(&cause))
}
