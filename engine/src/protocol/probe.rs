//! Latency probes. Each carries its own send time, so the prober keeps no table.

use super::classic::opening::SideRequest;
use super::classic::side::Side;
use crate::units::Moment;
use crate::wire::datagram::Layout;
use crate::wire::fields::{Fields, FieldsMut};

pub(crate) const TCP_PROBE_LEN: usize = 8;
const ICMP_LEN: usize = 24;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Probe {
    TcpEcho,
    UdpEcho,
    /// The nonce tells this prober's replies from other programs'.
    Icmp {
        ipv6: bool,
        nonce: u64,
    },
}

/// RFC 1071's checksum, of an even number of bytes.
fn checksum(bytes: &[u8]) -> u16 {
    let sum: u32 = bytes.chunks(2).map(|pair| u32::from(pair.u16_at(0))).sum();
    let folded = (sum & 0xFFFF) + (sum >> 16);
    !((folded + (folded >> 16)) as u16)
}

impl Probe {
    pub fn name(self) -> &'static str {
        match self {
            Self::TcpEcho => "tcp-echo",
            Self::UdpEcho => "udp-echo",
            Self::Icmp { .. } => "icmp",
        }
    }

    /// What is sent once, before the probes.
    pub fn greeting(self) -> Option<Vec<u8>> {
        (self == Self::TcpEcho).then(|| SideRequest::Echo.encode().to_vec())
    }

    pub fn encode(self, sent: Moment) -> Vec<u8> {
        match self {
            Self::TcpEcho => sent.0.to_be_bytes().to_vec(),
            Self::UdpEcho => Side::EchoRequest(sent.0 as u64).encode(Layout::Id64),
            Self::Icmp { ipv6, nonce } => {
                let mut packet = vec![0; ICMP_LEN];
                packet[0] = if ipv6 { 128 } else { 8 };
                packet.put_u64(8, nonce);
                packet.put_u64(16, sent.0 as u64);
                // The kernel replaces it on IPv6, where it covers the addresses too.
                let sum = checksum(&packet);
                packet.put_u16(2, sum);
                packet
            }
        }
    }

    /// Takes the whole answers out of what was read, and returns their send times.
    pub fn take_answers(self, read: &mut Vec<u8>) -> Vec<Moment> {
        let whole = if self == Self::TcpEcho { read.len() / 8 * 8 } else { read.len() };
        let bytes: Vec<u8> = read.drain(..whole).collect();
        let times: Vec<u64> = match (self, Side::decode(&bytes)) {
            (Self::TcpEcho, _) => bytes.chunks(8).map(|time| time.u64_at(0)).collect(),
            (Self::UdpEcho, Some(Side::Echo(time))) => vec![time],
            (Self::UdpEcho, _) => Vec::new(),
            // Some kinds of socket put the IP header first, so count from the end.
            (Self::Icmp { ipv6, nonce }, _) => (bytes.last_chunk::<ICMP_LEN>().into_iter())
                .filter(|packet| packet[0] == if ipv6 { 129 } else { 0 } && packet.u64_at(8) == nonce)
                .map(|packet| packet.u64_at(16))
                .collect(),
        };
        times.into_iter().map(|time| Moment(time as i64)).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_ping_checks_out_and_only_its_reply_counts() {
        let probe = Probe::Icmp { ipv6: false, nonce: u64::MAX - 3 };
        let mut packet = probe.encode(Moment(77));
        assert_eq!((checksum(&packet), probe.take_answers(&mut packet.clone())), (0, vec![]));
        packet[0] = 0;
        assert_eq!(probe.take_answers(&mut [vec![0x45; 20], packet].concat()), [Moment(77)]);
    }
}
