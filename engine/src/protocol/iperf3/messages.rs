//! iperf3's control messages: the cookie, the state bytes, and the two JSON documents.

use serde::{Deserialize, Deserializer, Serialize};
use serde_json::{Number, Value};
use siphasher::{sip, sip128};

use crate::protocol::packed::iperf3::ClientExtension;

pub(crate) const COOKIE_LEN: usize = 37;
/// Read as classic flags, these letters make an iperf 2 server acknowledge, and so reveal itself.
const COOKIE_START: &str = "aab2";
/// The hex digits of a 64-bit hash. The random part before them has 80 bits.
const KEY_PROOF_LEN: usize = 16;
/// iperf3's own bound on the parameters.
pub(crate) const MAX_PARAMETERS_LEN: usize = 8 << 10;

/// A UDP stream's first datagram, and the answer to it.
pub(crate) const UDP_HELLO: [u8; 4] = *b"9876";
pub(crate) const UDP_WELCOME: [u8; 4] = *b"6789";

/// iperf3's numbers for the errors that a server reports.
pub(crate) mod code {
    pub const OLD_DURATION: u32 = 5;
    pub const STREAMS: u32 = 6;
    pub const BLOCK_SIZE: u32 = 7;
    pub const BUFFER_SIZE: u32 = 8;
    pub const NO_SCTP: u32 = 18;
    pub const RATE: u32 = 27;
    pub const UDP_FILE: u32 = 34;
    pub const DURATION: u32 = 37;
    pub const INIT: u32 = 101;
    pub const PARAMETERS: u32 = 114;
    pub const DENIED: u32 = 121;
    pub const AFFINITY: u32 = 132;
    pub const CONGESTION: u32 = 134;
    pub const IDLE: u32 = 144;
    pub const AUTH: u32 = 142;
    pub const LISTEN: u32 = 202;

    pub fn describe(code: u32) -> Option<&'static str> {
        Some(match code {
            OLD_DURATION | DURATION | 160 => "the test is longer than it allows",
            STREAMS => "the test has more streams than it allows",
            BLOCK_SIZE | 20 => "the block size is out of its range",
            BUFFER_SIZE | 124 | 130 => "it cannot set the socket buffer size",
            RATE => "the rate is above its limit",
            UDP_FILE => "it serves a file, which needs TCP",
            INIT => "it could not set the test up",
            PARAMETERS => "it could not read the test's parameters",
            123 => "it cannot set the segment size",
            AFFINITY => "it cannot use that core",
            CONGESTION => "it lacks that congestion control",
            AUTH => "test authorization failed",
            IDLE => "it received nothing for too long",
            LISTEN => "it cannot listen for the streams",
            _ => return None,
        })
    }
}

/// Whether a datagram opens a UDP stream. Old and big-endian clients spell that in other ways.
pub(crate) fn is_udp_hello(datagram: &[u8]) -> bool {
    const OLD: u32 = 123_456_789;
    [UDP_HELLO, UDP_WELCOME, OLD.to_le_bytes(), OLD.to_be_bytes()].iter().any(|hello| hello == datagram)
}

/// The name of a test: 36 bytes of text. It opens every TCP connection of that test.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Cookie(pub String);

impl Cookie {
    pub(crate) fn from_random(random: [u8; 32]) -> Self {
        const ALPHABET: &[u8; 32] = b"abcdefghijklmnopqrstuvwxyz234567";
        let rest = random.iter().map(|&byte| char::from(ALPHABET[usize::from(byte % 32)]));
        Self(COOKIE_START.chars().chain(rest).collect())
    }

    /// The same, but its end shows a server that has this permit key that the client has it too.
    pub(crate) fn with_key(self, key: &str) -> Self {
        let start = self.0.get(..COOKIE_LEN - 1 - KEY_PROOF_LEN).unwrap_or_default();
        let secret = sip128::SipHasher24::new().hash(key.as_bytes()).as_bytes();
        let proof = sip::SipHasher24::new_with_key(&secret).hash(start.as_bytes());
        Self(format!("{start}{proof:016x}"))
    }

    pub(crate) fn shows_key(&self, key: &str) -> bool {
        // Every byte is compared, so that the time taken does not tell how many were right.
        let expected = self.clone().with_key(key).0;
        expected.len() == self.0.len()
            && expected.bytes().zip(self.0.bytes()).fold(0, |sum, (a, b)| sum | (a ^ b)) == 0
    }

    /// One real client in a million also starts its cookie this way.
    pub(crate) fn is_probably_ringperf(&self) -> bool {
        self.0.starts_with(COOKIE_START)
    }

    /// Before 3.2 a cookie starts with the client's host name, in any encoding. No header has so long a run of text.
    pub(crate) fn may_start_with(bytes: &[u8]) -> bool {
        !bytes.iter().take(COOKIE_LEN - 1).any(u8::is_ascii_control)
    }

    pub(crate) fn read(bytes: &[u8]) -> Option<Self> {
        let (name, end) = bytes.get(..COOKIE_LEN)?.split_at(COOKIE_LEN - 1);
        (end == [0]).then(|| Self(String::from_utf8_lossy(name).into_owned()))
    }

    /// Names the test in the requests that each have a connection. It does not reveal the cookie.
    pub(crate) fn number(&self) -> u64 {
        sip::SipHasher24::new().hash(self.0.as_bytes())
    }

    pub(crate) fn encode(&self) -> Vec<u8> {
        [self.0.as_bytes(), &[0]].concat()
    }
}

/// One byte on the control connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum State {
    TestStart = 1,
    TestRunning = 2,
    TestEnd = 4,
    ParameterExchange = 9,
    CreateStreams = 10,
    ServerTerminate = 11,
    ClientTerminate = 12,
    ExchangeResults = 13,
    DisplayResults = 14,
    Done = 16,
    /// A [`Note`] follows. Sent only to a client whose parameters name ringperf.
    Ringperf = b'R',
    /// A message of ringperf's channel follows. Sent only once the parameters have asked for that.
    Channel = b'c',
    /// Two numbers follow: iperf3's error code, and `errno`.
    ServerError = 0xFE,
    AccessDenied = 0xFF,
}

impl State {
    pub(crate) fn from_byte(byte: u8) -> Option<Self> {
        use State::*;
        let of_a_test = [TestStart, TestRunning, TestEnd, ParameterExchange, CreateStreams, ExchangeResults];
        let others = [
            ServerTerminate,
            ClientTerminate,
            DisplayResults,
            Done,
            Ringperf,
            Channel,
            ServerError,
            AccessDenied,
        ];
        of_a_test.into_iter().chain(others).find(|&state| state as u8 == byte)
    }
}

/// iperf3 writes large counts as floats, and -1 (or its unsigned image) for "none".
fn count<'de, D: Deserializer<'de>>(input: D) -> Result<Option<u64>, D::Error> {
    let number = Option::<Number>::deserialize(input)?;
    let whole =
        number.and_then(|number| number.as_u64().or(number.as_f64().filter(|n| *n >= 0.0).map(|n| n as u64)));
    Ok(whole.filter(|&whole| whole <= 1 << 60))
}

/// A parameter, which must not be negative.
fn quantity<'de, D: Deserializer<'de>>(input: D) -> Result<u64, D::Error> {
    count(input)?.ok_or_else(|| serde::de::Error::custom("a number is negative or too large"))
}

/// iperf3 writes `null` for a float that is not a number.
fn real<'de, D: Deserializer<'de>>(input: D) -> Result<f64, D::Error> {
    Ok(Option::<f64>::deserialize(input)?.unwrap_or_default())
}

pub(crate) fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

/// Declares a document whose keys are left out at their default: iperf3 acts on a key's presence.
macro_rules! sparse_document {
    ($(#[$doc:meta])* $name:ident { $($(#[$meta:meta])* $field:ident: $kind:ty,)* }) => {
        $(#[$doc])*
        #[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
        #[serde(default)]
        pub struct $name {
            $($(#[$meta])* #[serde(skip_serializing_if = "is_default")] pub $field: $kind,)*
        }
    };
}
pub(crate) use sparse_document;

sparse_document! {
    /// What the client asks for.
    Parameters {
        tcp: bool,
        udp: bool,
        sctp: bool,
        // These two are always sent: an old server keeps the last test's value of one that is not.
        omit: Option<u32>,
        time: Option<u32>,
        #[serde(deserialize_with = "quantity")] num: u64,
        #[serde(deserialize_with = "quantity")] blockcount: u64,
        parallel: Option<u32>,
        reverse: bool,
        bidirectional: bool,
        server_affinity: Option<u32>,
        #[serde(rename = "MSS")] mss: u32,
        nodelay: bool,
        mptcp: bool,
        #[serde(deserialize_with = "quantity")] window: u64,
        #[serde(deserialize_with = "quantity")] len: u64,
        #[serde(deserialize_with = "quantity")] bandwidth: u64,
        #[serde(deserialize_with = "quantity")] fqrate: u64,
        pacing_timer: u32,
        burst: u32,
        gso: u32,
        gso_dg_size: u32,
        gso_bf_size: u32,
        gro: u32,
        gro_bf_size: u32,
        #[serde(rename = "TOS")] tos: u8,
        flowlabel: u32,
        title: Option<String>,
        extra_data: Option<String>,
        congestion: Option<String>,
        get_server_output: u32,
        udp_counters_64bit: u32,
        repeating_payload: u32,
        zerocopy: u32,
        dont_fragment: u32,
        skip_rx_copy: u32,
        authtoken: Option<String>,
        client_version: Option<String>,
        ringperf: Option<ClientExtension>,
        /// The channel's first message.
        ringperf_channel: Option<Value>,
    }
}

impl Parameters {
    /// Whether the client is a real iperf3 from before version 3.`minor`.
    pub(crate) fn is_older_than(&self, minor: u32) -> bool {
        let version = self.client_version.as_deref().and_then(|version| version.strip_prefix("3."));
        let digits = version.and_then(|rest| rest.split(|c: char| !c.is_ascii_digit()).next());
        digits.and_then(|digits| digits.parse::<u32>().ok()).is_none_or(|own| own < minor)
    }
}

/// One end's figures for one stream. Counts of datagrams include the omitted ones.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct StreamResult {
    pub id: u32,
    #[serde(deserialize_with = "quantity")]
    pub bytes: u64,
    /// -1 where there is no such count.
    pub retransmits: Value,
    #[serde(deserialize_with = "real")]
    pub jitter: f64,
    #[serde(deserialize_with = "count")]
    pub errors: Option<u64>,
    #[serde(default, deserialize_with = "count")]
    pub omitted_errors: Option<u64>,
    #[serde(deserialize_with = "count")]
    pub packets: Option<u64>,
    #[serde(default, deserialize_with = "count")]
    pub omitted_packets: Option<u64>,
    #[serde(default, deserialize_with = "real")]
    pub start_time: f64,
    #[serde(default, deserialize_with = "real")]
    pub end_time: f64,
    /// The numbers of the peer statistics.
    #[serde(default, skip_serializing_if = "is_default")]
    pub ringperf: Option<Vec<Option<u64>>>,
}

/// One end's figures for the test.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Results {
    #[serde(deserialize_with = "real")]
    pub cpu_util_total: f64,
    #[serde(deserialize_with = "real")]
    pub cpu_util_user: f64,
    #[serde(deserialize_with = "real")]
    pub cpu_util_system: f64,
    /// 1, 0, or -1 from an end that does not send.
    pub sender_has_retransmits: Value,
    #[serde(default, skip_serializing_if = "is_default")]
    pub congestion_used: Option<String>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub server_output_text: Option<String>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub server_output_json: Option<Value>,
    pub streams: Vec<StreamResult>,
}

/// iperf3 numbers its streams 1, 3, 4, 5 and so on.
pub(crate) fn stream_id(index: usize) -> u32 {
    if index == 0 { 1 } else { index as u32 + 2 }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn parameters_of_3_21_are_read() {
        let text = r#"{"udp":true,"omit":0,"time":1,"num":0,"blockcount":0,"parallel":2,"reverse":true,"len":1448,
            "bandwidth":1e+10,"pacing_timer":1000,"gso":0,"gso_bf_size":65507,"later":[],"client_version":"3.21+"}"#;
        let found: Parameters = serde_json::from_str(text).unwrap();
        assert_eq!((found.udp, found.reverse, found.parallel, found.len), (true, true, Some(2), 1448));
        assert_eq!(found.bandwidth, 10_000_000_000);
    }

    #[test]
    fn negative_and_huge_parameters_are_errors() {
        for text in [r#"{"len":-1}"#, r#"{"parallel":-3}"#, r#"{"num":1e300}"#, r#"{"time":"x"}"#, "7"] {
            assert!(serde_json::from_str::<Parameters>(text).is_err(), "{text}");
        }
    }

    #[test]
    fn keys_that_are_off_are_left_out() {
        let text = serde_json::to_string(&Parameters { tcp: true, time: Some(0), ..Parameters::default() });
        assert_eq!(text.unwrap(), r#"{"tcp":true,"time":0}"#);
    }
}
