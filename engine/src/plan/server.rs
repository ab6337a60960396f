//! What a server offers, and to whom.

use std::net::IpAddr;
use std::path::PathBuf;
use std::time::Duration;

use ipnet::IpNet;

use super::options::{EngineOptions, Family, LocalAddress, Measurements, SocketOptions};
use crate::error::{Error, ErrorKind};
use crate::units::{BitRate, ByteCount};

/// What a server is to do. Start from [`ServerPlan::new`] and change fields.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ServerPlan {
    /// The first port to listen on; 0 takes any free one.
    pub port: u16,
    /// How many consecutive ports to listen on.
    pub port_count: u16,
    /// Serve classic TCP clients, and iperf3 clients of both transports.
    pub tcp: bool,
    /// Serve classic UDP clients.
    pub classic_udp: bool,
    /// The IP version.
    pub family: Family,
    /// The address and interface to listen on.
    pub local: LocalAddress,
    /// The one sender to hear in a multicast group.
    pub multicast_source: Option<String>,
    /// Read every UDP client through the listening socket.
    pub single_udp_socket: bool,
    /// The size of a TCP read. By default the engine chooses.
    pub block_size: Option<ByteCount>,
    /// Read each TCP stream no faster than this, as a slow application would.
    pub read_rate: Option<BitRate>,
    /// A file that iperf3 TCP tests send, or receive into.
    pub file: Option<PathBuf>,
    /// A warm-up to leave out of classic tests whose client names none.
    pub omit: Duration,
    /// Never connect back, and send nothing that an old client would misread.
    pub compatibility: bool,
    /// The key that classic TCP clients must show. Other clients are then refused.
    pub permit_key: Option<String>,
    /// How long after the start the key stays good.
    pub permit_key_lifetime: Option<Duration>,
    /// Make iperf3 clients log in. Other clients are then refused.
    pub auth: Option<ServerAuth>,
    /// Run one test at a time; classic TCP clients wait their turn.
    pub one_at_a_time: bool,
    /// Stop after this many classic streams or iperf3 tests.
    pub stop_after_connections: Option<u64>,
    /// Stop after this many tests.
    pub stop_after_tests: Option<u64>,
    /// Stop after this time, and end the tests that still run.
    pub stop_after_time: Option<Duration>,
    /// Stop once no test has run for this long.
    pub stop_when_idle: Option<Duration>,
    /// What clients may ask for.
    pub limits: Limits,
    /// Socket options. They beat the client's.
    pub socket: SocketOptions,
    /// Backend, offloads and cores.
    pub engine: EngineOptions,
    /// What to measure besides the totals.
    pub measure: Measurements,
}

/// What clients may ask of a server, on either protocol.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Limits {
    /// Tests at once.
    pub max_clients: u32,
    /// Streams at once, over all tests.
    pub max_streams: u32,
    /// The length of a test. One that announces no end is cut off here.
    pub max_duration: Duration,
    /// Refuse a test that announces no end.
    pub require_duration: bool,
    /// The rate of one test, over all its streams.
    pub max_rate: Option<BitRate>,
    /// The span over which a test's rate is held against `max_rate`.
    pub rate_window: Duration,
    /// The time that a client has for each step before its traffic starts.
    pub handshake_timeout: Duration,
    /// How long a stream may make no progress.
    pub idle_timeout: Duration,
    pub(crate) allowed: Vec<IpNet>,
}

/// The padding of RSA encryption in iperf3's login.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Padding {
    /// OAEP, as iperf3 3.17 and later use.
    Oaep,
    /// PKCS #1 v1.5, as earlier versions use.
    Pkcs1,
}

/// How a server checks logins.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ServerAuth {
    /// The PEM file of the private key.
    pub private_key: PathBuf,
    /// The file of `user,sha256` lines. It is read at each login.
    pub users: PathBuf,
    /// The padding that clients use.
    pub padding: Padding,
    /// How far a client's clock may be off.
    pub max_skew: Duration,
}

impl ServerAuth {
    /// Logins with OAEP padding, and iperf3's ten seconds of skew.
    pub fn new(private_key: PathBuf, users: PathBuf) -> Self {
        Self { private_key, users, padding: Padding::Oaep, max_skew: Duration::from_secs(10) }
    }
}

impl ServerPlan {
    /// A server for classic TCP and iperf3 clients, on every address.
    pub fn new(port: u16) -> Self {
        Self {
            port,
            port_count: 1,
            tcp: true,
            classic_udp: false,
            family: Family::Any,
            local: LocalAddress::default(),
            multicast_source: None,
            single_udp_socket: false,
            block_size: None,
            read_rate: None,
            file: None,
            omit: Duration::ZERO,
            compatibility: false,
            permit_key: None,
            permit_key_lifetime: None,
            auth: None,
            one_at_a_time: false,
            stop_after_connections: None,
            stop_after_tests: None,
            stop_after_time: None,
            stop_when_idle: None,
            limits: Limits::default(),
            socket: SocketOptions::default(),
            engine: EngineOptions::default(),
            measure: Measurements::default(),
        }
    }

    /// The receive buffer of a slow reader. The usual one holds so many seconds' worth that its window stays
    /// shut until the sender takes the path for dead, and what it holds would count in the sender's rate.
    pub(crate) fn slow_readers_buffer(&self) -> Option<ByteCount> {
        const SPAN: Duration = Duration::from_millis(250);
        /// Linux doubles it, to what a connection begins with.
        const USUAL: ByteCount = ByteCount(64 << 10);
        let size = self.read_rate?.bytes_in(SPAN).max(ByteCount(1024));
        (size < USUAL && self.socket.window.is_none()).then_some(size)
    }
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            max_clients: 1024,
            max_streams: 4096,
            max_duration: Duration::from_secs(7 * 86_400),
            require_duration: false,
            max_rate: None,
            rate_window: Duration::from_secs(1),
            handshake_timeout: Duration::from_secs(10),
            idle_timeout: Duration::from_secs(60),
            allowed: Vec::new(),
        }
    }
}

impl Limits {
    /// Serves this network (`192.0.2.0/24`) or address. Once one is named, all others are refused.
    pub fn allow(&mut self, network: &str) -> Result<(), Error> {
        let parsed = network.parse::<IpNet>().or_else(|_| network.parse::<IpAddr>().map(IpNet::from));
        let invalid =
            |_| Error::new(ErrorKind::InvalidPlan, format!("'{network}' is not an address or network"));
        self.allowed.push(parsed.map_err(invalid)?);
        Ok(())
    }

    pub(crate) fn names(&self, address: IpAddr) -> bool {
        self.allowed.iter().any(|network| network.contains(&address))
    }

    pub(crate) fn admits(&self, address: IpAddr) -> bool {
        self.allowed.is_empty() || self.names(address)
    }
}
