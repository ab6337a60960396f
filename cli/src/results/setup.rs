//! What a run tested, and whether two runs tested the same.

use std::sync::Arc;

use serde_json::Value;

/// Runs that differ in one of these measure different things, so no figure of theirs can be compared.
const ESSENTIAL: [&str; 4] = ["protocol", "direction", "test type", "pattern"];
const BLOCK_SIZE: &str = "block size";

/// The UDP lengths that are used without `-l`, which a result does not tell from chosen ones.
const DEFAULT_DATAGRAMS: [&str; 15] = [
    "8192", "1470", // iperf3 before 3.2, and iperf 2
    "1460", "1448", "1440", "1428", // later iperf3: the TCP MSS at an MTU of 1500,
    "8960", "8948", "8940", "8928", // at 9000,
    "32768", "32741", "32731", "16332", "16312", // and on loopback
];

/// Runs can be pooled if their setups are equal.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Setup {
    /// A value is `None` where the program that ran the test does not record it.
    settings: Arc<[(&'static str, Option<String>)]>,
    real_iperf3: bool,
}

/// A setting in which two setups differ.
pub struct Difference {
    pub essential: bool,
    pub text: String,
}

impl Setup {
    pub(super) fn of(document: &Value) -> Self {
        let (start, end, own) = (&document["start"], &document["end"], &document["ringperf"]);
        let text = |value: &Value| {
            value.as_str().map(str::to_owned).or(value.as_f64().map(|number| number.to_string()))
        };
        let test = |key: &str| text(&start["test_start"][key]);
        let direction = match (end.get("sum_sent_bidir_reverse"), test("reverse").as_deref()) {
            (Some(_), _) => "bidirectional",
            (None, Some("1")) => "reverse",
            (None, _) => "forward",
        };
        // The rate of a search is its result, and not a setting.
        let (kind, bitrate) = match own.get("find_rate") {
            Some(_) => ("--find-rate", None),
            None if own["requests"]["reconnect"] == true => ("--bounceback --reconnect", None),
            None if own["round_trip"].is_object() => ("--bounceback", None),
            None => ("throughput", test("target_bitrate").or(text(&start["target_bitrate"]))),
        };
        let search = &own["find_rate"]["results"][0];
        let parts = own["frame_sizes"].as_array().into_iter().flatten();
        let mix: Vec<_> = parts.map(|part| format!("{}:{}", part["frame_bytes"], part["weight"])).collect();
        let settings = [
            ("protocol", test("protocol").map(|name| name.trim().to_uppercase())),
            ("direction", Some(direction.to_owned())),
            ("test type", Some(kind.to_owned())),
            ("pattern", text(&start["pattern"])),
            ("streams", own.get("auto_streams").map(|_| "auto".to_owned()).or(test("num_streams"))),
            (BLOCK_SIZE, test("blksize")),
            ("mix", Some(if mix.is_empty() { "none".to_owned() } else { mix.join(",") })),
            ("verification", Some(if own["damaged"].is_null() { "off" } else { "on" }.to_owned())),
            ("target bitrate", bitrate),
            ("allowed loss", text(&search["max_loss_percent"]).map(|percent| percent + "%")),
            ("duration", text(&search["trial_seconds"]).or(test("duration"))),
            ("bytes", test("bytes")),
            ("blocks", test("blocks")),
            ("omit", test("omit")),
            ("window", text(&start["sock_bufsize"])),
            ("type of service", test("tos")),
            ("congestion control", text(&end["sender_tcp_congestion"])),
            ("peer", text(&start["connecting_to"]["host"]).or(text(&start["accepted_connection"]["host"]))),
        ];
        Self { settings: settings.into(), real_iperf3: own.is_null() }
    }

    pub fn get(&self, name: &str) -> &str {
        let setting = self.settings.iter().find(|(key, _)| *key == name);
        setting.and_then(|(_, value)| value.as_deref()).unwrap_or("unknown")
    }

    pub fn differences(&self, other: &Self) -> Vec<Difference> {
        let is_default = |setup: &Self| {
            setup.get("protocol") == "UDP" && DEFAULT_DATAGRAMS.contains(&setup.get(BLOCK_SIZE))
        };
        let default_sizes = self.real_iperf3 != other.real_iperf3 && is_default(self) && is_default(other);
        let both = self.settings.iter().zip(other.settings.iter());
        both.filter_map(|((name, own), (_, other))| Some((*name, own.as_ref()?, other.as_ref()?)))
            .filter(|&(name, own, other)| own != other && !(name == BLOCK_SIZE && default_sizes))
            .map(|(name, own, other)| Difference {
                essential: ESSENTIAL.contains(&name),
                text: format!("{name} {own} against {other}"),
            })
            .collect()
    }
}
