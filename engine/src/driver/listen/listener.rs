//! All of a server's ports.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use super::queue::{ArrivalQueue, Incoming};
use super::sctp::SctpPort;
use super::site::Site;
use super::tcp::TcpListeners;
use super::udp::{UdpPort, UdpPorts};
use crate::error::{ErrorKind, Result};
use crate::plan::{ServerPlan, SocketOptions, Transport};
use crate::protocol::allowance::Allowances;
use crate::protocol::arrival::Hello;
use crate::reconnect::ReconnectTable;
use crate::report::Listening;

pub(crate) struct Listener {
    site: Arc<Site>,
    pub listening: Vec<Listening>,
    tcp: TcpListeners,
    udp: Arc<UdpPorts>,
    /// The UDP ports that are always open. Tests open others while they need them.
    _held: Vec<Arc<UdpPort>>,
}

/// The ports that a server's test may open for its streams.
pub(crate) struct TestPorts {
    site: Arc<Site>,
    pub udp: Arc<UdpPorts>,
}

impl TestPorts {
    pub fn sctp(&self, port: u16, options: SocketOptions, hello: Hello) -> SctpPort {
        SctpPort::new(Arc::clone(&self.site), port, options, hello)
    }
}

impl Listener {
    pub fn open(plan: &Arc<ServerPlan>) -> Result<Self> {
        // A free port of one IP version or transport may be taken in another.
        let mut attempts_left = if plan.port == 0 { 20 } else { 0 };
        loop {
            match Self::open_once(plan) {
                Err(error) if error.kind() == ErrorKind::AddressInUse && attempts_left > 0 => {
                    attempts_left -= 1
                }
                opened => return opened,
            }
        }
    }

    fn open_once(plan: &Arc<ServerPlan>) -> Result<Self> {
        let site = Arc::new(Site::new(plan)?);
        let (tcp, udp) = (TcpListeners::open(&site)?, Arc::new(UdpPorts::new(&site)));
        let port = tcp.first().map_or(plan.port, |(address, _)| address.port());
        // An iperf3 test opens the UDP port only when it needs it.
        if plan.port == 0 && !plan.classic_udp {
            udp.check_free(port)?;
        }
        let ports = (0..plan.port_count).filter(|_| plan.classic_udp).map(|offset| udp.open(port + offset));
        let held: Vec<_> = ports.collect::<Result<_>>()?;
        let firsts = [(Transport::Tcp, tcp.first()), (Transport::Udp, held.first().map(|port| port.first()))];
        let listening = firsts.into_iter().filter_map(|(transport, first)| {
            first.map(|(address, buffer)| Listening {
                transport,
                address,
                port_count: plan.port_count,
                buffer,
            })
        });
        Ok(Self { site, listening: listening.collect(), tcp, udp, _held: held })
    }

    pub fn test_ports(&self) -> TestPorts {
        TestPorts { site: Arc::clone(&self.site), udp: Arc::clone(&self.udp) }
    }

    pub fn queue(&self) -> &Arc<ArrivalQueue> {
        &self.site.arrivals
    }

    pub fn reconnects(&self) -> &Arc<ReconnectTable> {
        &self.site.reconnects
    }

    pub fn allowances(&self) -> &Mutex<Allowances> {
        &self.site.allowances
    }

    /// Waits for arrivals, for the queue's waker, or until `timeout` runs out.
    pub fn next(&mut self, timeout: Option<Duration>) -> Result<Vec<Incoming>> {
        let mut arrivals = self.tcp.next(timeout)?;
        arrivals.extend(self.site.arrivals.take());
        Ok(arrivals)
    }
}
