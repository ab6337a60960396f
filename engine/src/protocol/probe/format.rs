//! The ways to probe. Each carries a probe's number there and back.

use std::time::Duration;

use crate::plan::{Dial, Protocol, Transport};
use crate::protocol::channel::datagram::{ChannelDatagram, Secret};
use crate::protocol::packed::side::Side;
use crate::protocol::packed::side_connection::SideRequest;
use crate::wire::datagram::Layout;
use crate::wire::fields::{Fields, FieldsMut};

pub(crate) const TCP_PROBE_LEN: usize = 8;
const ICMP_LEN: usize = 24;
/// In the number of a UDP echo, which a released client leaves clear and a released server does not read.
const FOR_TCP_SERVER: u64 = 1 << 63;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Probe {
    Channel {
        secret: Secret,
        tos: u8,
    },
    /// `server` is the transport that the test's server listens on.
    UdpEcho {
        server: Transport,
    },
    TcpEcho,
    /// The nonce tells this prober's replies from other programs'.
    Icmp {
        ipv6: bool,
        nonce: u64,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Answer {
    pub sequence: u64,
    pub at_server: Option<Stay>,
}

/// When a probe arrived, by the server's clock, and how long it was there.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Stay {
    pub arrived: Duration,
    pub held: Duration,
}

/// Whether a UDP echo is for a test on a TCP server. A UDP server that only shares its port number must not answer:
/// it does not know the test, so it would stop after a stranger's allowance, and that would look like loss.
pub(crate) fn is_for_tcp_server(number: u64) -> bool {
    number & FOR_TCP_SERVER != 0
}

/// RFC 1071's checksum, of an even number of bytes.
fn checksum(bytes: &[u8]) -> u16 {
    let sum: u32 = bytes.chunks(2).map(|pair| u32::from(pair.u16_at(0))).sum();
    let folded = (sum & 0xFFFF) + (sum >> 16);
    !((folded + (folded >> 16)) as u16)
}

impl Probe {
    /// The ways to try, the best first. `echo` is the transport of a server that may be ringperf.
    pub fn ways(
        dial: &Dial,
        protocol: Protocol,
        echo: Option<Transport>,
        secret: Option<Secret>,
        nonce: u64,
    ) -> Vec<Self> {
        let channel = secret.map(|secret| Self::Channel { secret, tos: dial.options.tos.unwrap_or(0) });
        let udp = channel.or(echo.map(|server| Self::UdpEcho { server }));
        let tcp = (echo == Some(Transport::Tcp)).then_some(Self::TcpEcho);
        let icmp = Some(Self::Icmp { ipv6: dial.peer.is_ipv6(), nonce });
        // A classic server has yet to show what it is, and iperf 2.1 can crash on a connection that it turns down.
        let may_be_iperf = protocol == Protocol::Classic && secret.is_none();
        let ways = if may_be_iperf { [udp, icmp, tcp] } else { [udp, tcp, icmp] };
        ways.into_iter().flatten().collect()
    }

    pub fn is_udp(self) -> bool {
        matches!(self, Self::Channel { .. } | Self::UdpEcho { .. })
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Channel { .. } | Self::UdpEcho { .. } => "udp-echo",
            Self::TcpEcho => "tcp-echo",
            Self::Icmp { .. } => "icmp",
        }
    }

    /// What is sent once on TCP, before the probes.
    pub fn tcp_greeting() -> Vec<u8> {
        SideRequest::Echo.encode().to_vec()
    }

    pub fn encode(self, sequence: u64) -> Vec<u8> {
        match self {
            Self::Channel { secret, tos } => ChannelDatagram::Probe { secret, sequence, tos }.encode(),
            Self::UdpEcho { server } => {
                let mark = if server == Transport::Tcp { FOR_TCP_SERVER } else { 0 };
                Side::EchoRequest(sequence | mark).encode(Layout::Id64)
            }
            Self::TcpEcho => sequence.to_be_bytes().to_vec(),
            Self::Icmp { ipv6, nonce } => {
                let mut packet = vec![0; ICMP_LEN];
                packet[0] = if ipv6 { 128 } else { 8 };
                packet.put_u64(8, nonce);
                packet.put_u64(16, sequence);
                // The kernel replaces it on IPv6, where it covers the addresses too.
                let sum = checksum(&packet);
                packet.put_u16(2, sum);
                packet
            }
        }
    }

    /// Takes the whole answers out of what was read.
    pub fn take_answers(self, read: &mut Vec<u8>) -> Vec<Answer> {
        let partial = if self == Self::TcpEcho { read.len() % TCP_PROBE_LEN } else { 0 };
        let bytes: Vec<u8> = read.drain(..read.len() - partial).collect();
        let plain = |sequence: u64| Answer { sequence, at_server: None };
        match self {
            Self::Channel { .. } => match ChannelDatagram::decode(&bytes) {
                Some(ChannelDatagram::Reply { sequence, arrived, held }) => {
                    vec![Answer { sequence, at_server: Some(Stay { arrived, held }) }]
                }
                _ => Vec::new(),
            },
            Self::UdpEcho { .. } => match Side::decode(&bytes) {
                Some(Side::Echo(number)) => vec![plain(number & !FOR_TCP_SERVER)],
                _ => Vec::new(),
            },
            Self::TcpEcho => bytes.chunks(TCP_PROBE_LEN).map(|number| plain(number.u64_at(0))).collect(),
            // Some kinds of socket put the IP header first, so count from the end.
            Self::Icmp { ipv6, nonce } => (bytes.last_chunk::<ICMP_LEN>().into_iter())
                .filter(|packet| packet[0] == if ipv6 { 129 } else { 0 } && packet.u64_at(8) == nonce)
                .map(|packet| plain(packet.u64_at(16)))
                .collect(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PLAIN: Answer = Answer { sequence: 77, at_server: None };

    #[test]
    fn a_ping_checks_out_and_only_its_reply_counts() {
        let probe = Probe::Icmp { ipv6: false, nonce: u64::MAX - 3 };
        let mut packet = probe.encode(77);
        assert_eq!((checksum(&packet), probe.take_answers(&mut packet.clone())), (0, vec![]));
        packet[0] = 0;
        assert_eq!(probe.take_answers(&mut [vec![0x45; 20], packet].concat()), [PLAIN]);
    }

    #[test]
    fn an_echo_on_tcp_may_come_in_pieces() {
        let echo = Probe::TcpEcho.encode(77).repeat(2);
        let mut read = echo[..11].to_vec();
        assert_eq!(Probe::TcpEcho.take_answers(&mut read), [PLAIN]);
        read.extend(&echo[11..]);
        assert_eq!(Probe::TcpEcho.take_answers(&mut read), [PLAIN]);
    }
}
