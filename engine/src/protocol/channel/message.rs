//! The channel's messages: JSON objects with a `kind` and a `version`, on iperf3's control connection.

use std::time::Duration;

use serde::{Deserialize, Serialize, Serializer};
use serde_json::Value;

use super::spread::SpreadOffer;
use crate::error::{Error, ErrorKind};
use crate::plan::Protocol;
use crate::protocol::spec::StreamSpec;
use crate::report::{End, Figures};

/// Members are added within a version. It goes up only if one changes its meaning.
const VERSION: u64 = 1;
pub(crate) const MAX_LEN: usize = 256 << 10;

/// Far above any real figure, and low enough that no sum over a test's streams overflows.
const MAX_COUNT: u64 = 1 << 48;
const MAX_SECONDS: u64 = 1 << 30;
const MAX_LIST: usize = 1024;

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(tag = "kind", rename_all = "snake_case")]
pub(crate) enum Message {
    /// From the client, within iperf3's parameters.
    Test(TestRequest),
    /// The server runs that test. Unless it `feeds`, no intervals will come. If it `spreads`, it takes up that offer.
    Accepted {
        feeds: bool,
        #[serde(default)]
        spreads: bool,
    },
    /// The client has opened its streams. Those that it receives have reached these queues.
    Queues { queues: Vec<Option<u64>> },
    /// The server has closed these streams, and awaits others in their places. With none, the streams are settled.
    Reopen { streams: Vec<u32> },
    /// The client's settled streams have their threads.
    Ready,
    /// The hellos of these UDP streams have reached the server.
    Opened { streams: Vec<u32> },
    /// The client has given up on the hellos of these streams, each with its port. The test is to start anyway.
    Unopened { streams: Vec<(u32, u16)> },
    /// What the server received in the intervals from number `first` on.
    Intervals {
        first: u64,
        #[serde(serialize_with = "each_sparse")]
        received: Vec<Figures>,
    },
    /// The client ends the test before its announced end.
    Stopped,
    /// All that one end knows of a stream.
    Totals {
        stream: u32,
        #[serde(serialize_with = "sparse")]
        end: Box<End>,
    },
    #[serde(other)]
    Unknown,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct TestRequest {
    /// Whose kind of test this is. It decides how an amount is rounded, and how the test is reported.
    pub protocol: Protocol,
    #[serde(serialize_with = "each_sparse")]
    pub groups: Vec<StreamSpec>,
    /// The length of the intervals that the client wants of the first group's receivers.
    #[serde(default)]
    pub feed: Option<Duration>,
    /// The client will send latency probes.
    #[serde(default)]
    pub probes: bool,
    #[serde(default)]
    pub spread: Option<SpreadOffer>,
}

/// Leaves out each member that has its usual value, so that an older end is asked only about what is in use.
fn prune(value: &mut Value, usual: &Value) {
    // A duration has no defaults for its parts.
    if let Some(members) = value.as_object_mut().filter(|members| !members.contains_key("secs")) {
        members.retain(|key, member| *member != usual[key]);
        for (key, member) in members {
            prune(member, &usual[key]);
        }
    }
}

fn to_sparse<T: Serialize + Default>(item: &T) -> Value {
    let mut value = serde_json::to_value(item).unwrap_or_default();
    prune(&mut value, &serde_json::to_value(T::default()).unwrap_or_default());
    value
}

fn sparse<T: Serialize + Default, S: Serializer>(item: &T, serializer: S) -> Result<S::Ok, S::Error> {
    to_sparse(item).serialize(serializer)
}

fn each_sparse<T: Serialize + Default, S: Serializer>(items: &[T], serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_seq(items.iter().map(to_sparse))
}

/// Bounds every number and list in a peer's figures, whatever figures there are.
fn bound(value: &mut Value, most: u64) {
    match value {
        Value::Number(number) if number.as_u64() > Some(most) => *value = most.into(),
        Value::Number(number) if number.as_f64().is_some_and(|real| real.abs() > most as f64) => {
            *value = most.into();
        }
        Value::Array(items) => {
            items.truncate(MAX_LIST);
            for item in items {
                bound(item, most);
            }
        }
        Value::Object(members) => {
            for (key, member) in members {
                let most = match key.as_str() {
                    "secs" => MAX_SECONDS,
                    // Their sums saturate.
                    "bytes" => u64::MAX,
                    _ => MAX_COUNT,
                };
                bound(member, most);
            }
        }
        _ => {}
    }
}

/// What serde says of a name that it does not know, without its list of those that it does.
fn unknown_name(cause: &serde_json::Error) -> Option<String> {
    let text = cause.to_string();
    let rest = text.strip_prefix("unknown field `").or(text.strip_prefix("unknown variant `"))?;
    Some(format!("{:.40}", rest.split('`').next()?))
}

fn not_understood(what: impl std::fmt::Display) -> String {
    let version = env!("CARGO_PKG_VERSION");
    format!(
        "{what}, which this end (ringperf {version}) does not understand; run the same version at both ends"
    )
}

/// `evidence` says how the server showed that it has no channel.
pub(crate) fn needs_channel(feature: &str, evidence: &str) -> Error {
    let message = format!(
        "{feature} needs ringperf at the far end, and {evidence}; run this ringperf there, with -s --any"
    );
    Error::new(ErrorKind::Unsupported, message)
}

impl Message {
    pub fn encode(&self) -> Value {
        let mut value = serde_json::to_value(self).unwrap_or_default();
        value["version"] = VERSION.into();
        if matches!(self, Self::Intervals { .. }) {
            value["optional"] = true.into();
        }
        value
    }

    /// One that this build does not understand is `Unknown` if its sender calls it optional. The error says what was
    /// sent.
    pub fn decode(mut value: Value) -> Result<Self, String> {
        let kind = format!("{:.40}", value["kind"].as_str().unwrap_or_default());
        let version = value["version"].as_u64().unwrap_or_default();
        let is_optional = value["optional"] == true;
        for figures in ["received", "end"] {
            if let Some(figures) = value.get_mut(figures) {
                bound(figures, MAX_COUNT);
            }
        }
        let message = if version == VERSION { serde_json::from_value(value) } else { Ok(Self::Unknown) };
        match message {
            Ok(Self::Unknown) if !is_optional => {
                Err(not_understood(format_args!("version {version} of the message '{kind}'")))
            }
            Ok(message) => Ok(message),
            Err(cause) => Err(match unknown_name(&cause) {
                Some(name) => not_understood(format_args!("the setting '{name}'")),
                None => format!("a message '{kind}' that cannot be read: {:.120}", cause.to_string()),
            }),
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use serde_json::json;

    use super::*;
    use crate::plan::{Length, SizeMix, Transport};
    use crate::report::{DatagramFigures, DirectionReport, Flow, HostReport};
    use crate::units::{BitRate, ByteCount};

    fn request(groups: Value) -> Value {
        json!({ "kind": "test", "version": 1, "protocol": "iperf3", "groups": groups })
    }

    #[test]
    fn a_request_names_only_what_is_in_use_and_comes_back_whole() {
        let mut spec = StreamSpec {
            transport: Transport::Udp,
            rate: Some(BitRate(5)),
            length: Length::Time(Duration::from_secs(3)),
            omit: Duration::from_millis(1),
            mix: SizeMix::new(&[(ByteCount(20), 2)]).ok(),
            ..StreamSpec::default()
        };
        spec.socket.tos = Some(184);
        let groups = vec![spec, StreamSpec::default()];
        let sent =
            TestRequest { protocol: Protocol::Iperf3, groups, feed: None, probes: false, spread: None };
        let value = Message::Test(sent.clone()).encode();
        let expected = json!([{
            "transport": "udp",
            "rate": 5,
            "length": { "time": { "secs": 3, "nanos": 0 } },
            "omit": { "secs": 0, "nanos": 1_000_000 },
            "mix": { "parts": [[20, 1]], "window": 1 },
            "socket": { "tos": 184 },
        }, {}]);
        assert_eq!(value["groups"], expected);
        let Ok(Message::Test(read)) = Message::decode(value) else { panic!() };
        assert_eq!(read.groups, sent.groups);
    }

    #[test]
    fn what_must_be_understood_and_is_not_is_refused_by_name() {
        for (message, name) in [
            (request(json!([{ "socket": { "warp": 9 } }])), "the setting 'warp'"),
            (request(json!([{ "transport": "quic" }])), "the setting 'quic'"),
            (json!({ "kind": "pause", "version": 1 }), "version 1 of the message 'pause'"),
            (json!({ "kind": "accepted", "version": 2 }), "version 2 of the message 'accepted'"),
            (json!([1]), "version 0 of the message ''"),
        ] {
            let error = Message::decode(message).unwrap_err();
            assert!(error.starts_with(name) && error.contains("does not understand"), "{error}");
        }
    }

    #[test]
    fn optional_messages_and_new_figures_are_passed_over() {
        let optional = json!({ "kind": "weather", "version": 7, "optional": true });
        assert!(matches!(Message::decode(optional), Ok(Message::Unknown)));
        let end = json!({ "figures": { "bytes": 7, "colour": "red" } });
        let totals = Message::decode(json!({ "kind": "totals", "version": 1, "stream": 0, "end": end }));
        assert!(matches!(totals, Ok(Message::Totals { end, .. }) if end.figures.bytes.0 == 7));
    }

    #[test]
    fn a_peers_interface_name_cannot_carry_a_command() {
        let end =
            json!({ "host": { "interface": "eth0; reboot", "counters": [["new", 1], ["tx_errors", 2]] } });
        let totals = Message::decode(json!({ "kind": "totals", "version": 1, "stream": 0, "end": end }));
        let Ok(Message::Totals { end, .. }) = totals else { panic!() };
        let host = end.host.unwrap();
        assert_eq!((host.interface.as_str(), host.counters.len()), ("NAME", 1));
    }

    fn scramble(value: &mut Value, random: &mut fastrand::Rng) {
        match value {
            Value::Number(_) => *value = (u64::MAX >> [0, 20, 63][random.usize(..3)]).into(),
            Value::Array(items) => items.iter_mut().for_each(|item| scramble(item, random)),
            Value::Object(members) => (members.iter_mut())
                .filter(|(key, _)| *key != "nanos")
                .for_each(|(_, member)| scramble(member, random)),
            _ => {}
        }
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn no_figures_of_a_peer_overflow_a_verdict(seed: u64) {
            let mut end = End { host: Some(Box::new(HostReport::default())), ..End::default() };
            end.figures.datagrams = Some(DatagramFigures::default());
            (end.figures.tcp, end.figures.delay) = (Some(Default::default()), Some(Default::default()));
            (end.evidence.drops, end.evidence.drop_weight) = (Some(0), Some(0.0));
            let mut value = serde_json::to_value(&end).unwrap();
            scramble(&mut value, &mut fastrand::Rng::with_seed(seed));
            let totals = Message::decode(json!({ "kind": "totals", "version": 1, "stream": 0, "end": value }));
            let Ok(Message::Totals { end, .. }) = totals else { panic!("{totals:?}") };
            let report = DirectionReport::judge(Flow::Sending, &[(Some(&*end), Some(&*end)); 100], None, None);
            prop_assert!(report.receiver.unwrap().datagrams.unwrap().total <= 100 * MAX_COUNT);
        }
    }
}
