//! Tells the protocols apart on a port that serves both. The listeners ask here, and know no protocol themselves.

use std::net::SocketAddr;

use super::classic::opening::{self, Opening};
use super::classic::pending::FlowRequest;
use super::classic::settings::Settings;
use super::iperf3::messages::{COOKIE_LEN, Cookie, UDP_WELCOME, is_udp_hello};
use crate::protocol::packed::side_connection::{SideRequest, is_side_request};
use crate::reconnect::StreamKey;
use crate::units::{BitRate, Moment};
use crate::wire::headers::Headers;

/// How load balancers and orchestrators begin a health check that says anything: HTTP, the PROXY protocol's two
/// versions, and TLS.
const HEALTH_CHECKS: [&[u8]; 7] =
    [b"GET /", b"HEAD /", b"OPTIONS ", b"PRI * HTTP", b"PROXY ", b"\r\n\r\n\0\r\nQUIT\n", b"\x16\x03"];

/// Someone who has said enough to be served or refused.
#[derive(Clone, Debug)]
pub(crate) struct Arrival {
    pub peer: SocketAddr,
    pub hello: Hello,
    /// When it was accepted. Its sender began no earlier.
    pub opened: Moment,
    /// When its first byte came.
    pub at: Moment,
    /// Counts TCP connections in the order in which they were accepted.
    pub serial: u64,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Hello {
    /// With the bytes that were read to find that out.
    ClassicTcp(Opening, Vec<u8>),
    ClassicUdp(Box<FlowRequest>),
    Iperf3Tcp(Cookie),
    Iperf3Udp,
    /// This stream of the test whose secret it showed. Its sender gets what is sent to its address.
    ChannelUdp {
        stream: u32,
    },
}

/// What a connection's first bytes mean.
#[derive(Clone, Debug, PartialEq)]
pub enum Sniffed {
    /// It takes this many bytes in all to say more.
    Need(usize),
    /// It wants its bytes echoed, to time round trips.
    Echo,
    /// It is one request of this stream.
    Request(StreamKey),
    HealthCheck,
    Test(Hello),
}

/// `ended` says that no more bytes will come in time.
pub fn sniff(bytes: &[u8], ended: bool) -> Sniffed {
    let need = |length: usize| {
        if ended {
            Sniffed::Test(Hello::ClassicTcp(Opening::Plain, bytes.to_vec()))
        } else {
            Sniffed::Need(length)
        }
    };
    if (ended && bytes.is_empty()) || HEALTH_CHECKS.iter().any(|start| bytes.starts_with(start)) {
        return Sniffed::HealthCheck;
    }
    if bytes.len() < opening::LEAST_LEN {
        return need(opening::LEAST_LEN);
    }
    if Cookie::may_start_with(bytes) && !is_side_request(bytes) {
        match Cookie::read(bytes) {
            Some(cookie) => return Sniffed::Test(Hello::Iperf3Tcp(cookie)),
            None if bytes.len() < COOKIE_LEN => return need(COOKIE_LEN),
            None => {}
        }
    }
    match Opening::read(bytes) {
        Err(length) => need(length),
        Ok(Opening::Side(SideRequest::Echo)) => Sniffed::Echo,
        Ok(Opening::Side(SideRequest::Request(key))) => Sniffed::Request(key),
        Ok(opening) => Sniffed::Test(Hello::ClassicTcp(opening, bytes.to_vec())),
    }
}

/// Tells a client that has said nothing yet why it is not served. Only a classic one stays silent for long.
pub(crate) fn refusal_to_silent_client(reason: &str) -> Vec<u8> {
    opening::refusal(reason)
}

impl Hello {
    /// What a classic client asks for; the defaults if it says nothing.
    pub(crate) fn settings(&self) -> Settings {
        match self {
            Self::ClassicTcp(Opening::Settings(settings), _) => (**settings).clone(),
            Self::ClassicUdp(flow) => flow.settings.clone(),
            _ => Settings::default(),
        }
    }

    /// The rate to size a new stream's buffers for, and whether its datagrams may be joined. Real clients announce
    /// their default rate when they have no limit.
    pub(crate) fn udp_needs(&self) -> (Option<BitRate>, bool) {
        let settings = self.settings();
        (
            settings.ringperf.and(settings.rate).filter(|rate| rate.0 > 0),
            settings.ringperf.is_none_or(|own| !own.no_offload),
        )
    }

    /// The answer to a datagram that only repeats this hello.
    pub(crate) fn answer_to_repeat(&self, datagram: &Headers) -> Option<&'static [u8]> {
        (*self == Self::Iperf3Udp && is_udp_hello(datagram.first())).then_some(&UDP_WELCOME)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    /// Reads as a listener does: never more than it was told to.
    fn read_stepwise(stream: &[u8]) -> (Sniffed, usize) {
        let mut have = 0;
        loop {
            match sniff(&stream[..have], have == stream.len()) {
                Sniffed::Need(more) => {
                    assert!(more > have);
                    have = more.min(stream.len());
                }
                verdict => return (verdict, have),
            }
        }
    }

    fn is_plain(stream: &[u8]) -> bool {
        matches!(read_stepwise(stream).0, Sniffed::Test(Hello::ClassicTcp(Opening::Plain, _)))
    }

    #[test]
    fn a_header_is_read_to_its_end_and_no_further() {
        let settings =
            Settings { streams: 1, port: 5001, permit_key: Some(b"sesame".to_vec()), ..Settings::default() };
        let header = settings.to_tcp();
        let (Sniffed::Test(hello), consumed) = read_stepwise(&[&header[..], &[7; 500]].concat()) else {
            panic!()
        };
        assert_eq!((hello.settings().permit_key, consumed), (settings.permit_key, header.len()));
    }

    #[test]
    fn common_files_are_plain_data() {
        let starts: [&[u8]; 6] =
            [b"", b"\x7fELF\x02\x01\x01", b"\x89PNG\r\n", b"Dear all,\n", b"\xff\xfe", b"\x80\0\0\x01"];
        for start in starts {
            for fill in [0, b'7', b'a', 0xFF] {
                assert!(is_plain(&[start, &[fill; 400]].concat()), "{start:?} {fill}");
            }
        }
    }

    #[test]
    fn a_cookie_may_start_with_any_host_name() {
        for name in ["host".as_bytes(), "büro-pc".as_bytes(), "服务器".as_bytes(), b"b\xfcro", b"my laptop"]
        {
            let mut cookie = [name, b".1797727902.320000.6b8b4567327b23c6.12345"].concat();
            cookie.splice(36.., [0]);
            assert!(matches!(read_stepwise(&cookie), (Sniffed::Test(Hello::Iperf3Tcp(_)), 37)), "{name:?}");
        }
    }

    #[test]
    fn a_health_check_is_not_a_test() {
        let checks: [&[u8]; 6] = [
            b"",
            b"GET /healthz HTTP/1.1\r\nHost: 198.18.0.2:5201\r\nUser-Agent: kube-probe/1.31\r\n\r\n",
            b"OPTIONS / HTTP/1.0\r\n\r\n",
            b"PROXY TCP4 198.18.0.1 198.18.0.2 40000 5201\r\n",
            b"\r\n\r\n\0\r\nQUIT\n\x20\0\0\0",
            b"\x16\x03\x01\x02\0\x01\0\x01\xfc\x03\x03",
        ];
        checks.iter().for_each(|check| assert_eq!(read_stepwise(check).0, Sniffed::HealthCheck, "{check:?}"));
    }

    proptest! {
        #![proptest_config(crate::seeded())]
        #[test]
        fn random_bytes_are_plain_data(bytes in proptest::collection::vec(any::<u8>(), 400)) {
            prop_assert!(is_plain(&bytes));
        }
    }
}
