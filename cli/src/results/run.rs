//! The figures of one run, from its JSON document. `None` is a figure that was not measured.

use serde_json::Value;

/// One direction over one interval. Rates are in bit/s, loss in percent, and times in milliseconds.
#[derive(Clone, Copy, Debug)]
pub struct Point {
    pub start: f64,
    pub end: f64,
    pub rate: f64,
    pub loss: Option<f64>,
    pub jitter: Option<f64>,
    pub rtt: Option<f64>,
    pub retransmits: Option<f64>,
}

/// One direction, as its receiver saw it. The units are those of a [`Point`].
#[derive(Clone, Debug)]
pub struct Way {
    /// Whether this is a two-way test's direction from the server.
    pub second: bool,
    pub rate: Option<f64>,
    pub loss: Option<f64>,
    pub jitter: Option<f64>,
    pub retransmits: Option<f64>,
    pub seconds: f64,
    pub intervals: Vec<Point>,
}

#[derive(Clone, Debug)]
pub struct Run {
    /// What was tested, as names and values. Runs can be pooled if these are equal.
    pub setup: Vec<(&'static str, String)>,
    pub title: Option<String>,
    pub ways: Vec<Way>,
    /// The median, the 99th percentile and the longest round trip under load, in milliseconds.
    pub latency: Option<[f64; 3]>,
}

fn figure(object: &Value, key: &str) -> Option<f64> {
    object[key].as_f64().filter(|number| (0.0..1e30).contains(number))
}

fn point(interval: &Value, suffix: &str) -> Option<Point> {
    let sum = Some(&interval[format!("sum{suffix}")]).filter(|sum| sum["omitted"] != true)?;
    let streams = interval["streams"]
        .as_array()
        .into_iter()
        .flatten()
        .filter(|stream| stream["sender"] == sum["sender"]);
    let rtts: Vec<f64> = streams.filter_map(|stream| figure(stream, "rtt")).collect();
    Some(Point {
        start: figure(sum, "start")?,
        end: figure(sum, "end")?,
        rate: figure(sum, "bits_per_second")?,
        loss: figure(sum, "lost_percent"),
        jitter: figure(sum, "jitter_ms"),
        rtt: (!rtts.is_empty()).then(|| rtts.iter().sum::<f64>() / rtts.len() as f64 / 1e3),
        retransmits: figure(sum, "retransmits"),
    })
}

fn way(document: &Value, suffix: &str) -> Option<Way> {
    let end = &document["end"];
    let (sent, received, sum) = (
        &end[format!("sum_sent{suffix}")],
        &end[format!("sum_received{suffix}")],
        &end[format!("sum{suffix}")],
    );
    let (totals, rate) = match figure(received, "bits_per_second") {
        Some(rate) => (received, Some(rate)),
        // Before 3.11, iperf3 gives a UDP test's sent rate, with the receiver's loss.
        None => (
            sum,
            figure(sum, "bits_per_second")
                .zip(figure(sum, "lost_percent"))
                .map(|(rate, loss)| rate * (1.0 - loss / 100.0)),
        ),
    };
    // A real iperf3 server that sent has the receiver's keys, but no figures in them.
    let unreported = rate == Some(0.0)
        && document["start"].get("accepted_connection").is_some()
        && figure(sent, "bytes") > Some(0.0);
    let counted = figure(totals, "packets") != Some(0.0) && !unreported;
    (totals.is_object() || sent.is_object()).then(|| Way {
        second: !suffix.is_empty(),
        rate: rate.filter(|_| !unreported),
        loss: figure(totals, "lost_percent").filter(|_| counted),
        jitter: figure(totals, "jitter_ms").filter(|_| counted && rate > Some(0.0)),
        retransmits: figure(sent, "retransmits"),
        seconds: figure(totals, "seconds").unwrap_or(0.0),
        intervals: document["intervals"]
            .as_array()
            .into_iter()
            .flatten()
            .filter_map(|interval| point(interval, suffix))
            .collect(),
    })
}

fn setup(document: &Value) -> Vec<(&'static str, String)> {
    let (start, searched) = (&document["start"], document["ringperf"].get("find_rate").is_some());
    let text = |value: &Value| {
        value.as_str().map_or_else(|| value.as_f64().unwrap_or(0.0).to_string(), str::to_owned)
    };
    let test = |key: &str| text(&start["test_start"][key]);
    let either = |first: &Value, second: &Value| text(if first.is_null() { second } else { first });
    let two_way = document["end"].get("sum_sent_bidir_reverse").is_some();
    let direction = if two_way {
        "both"
    } else if test("reverse") == "1" {
        "reverse"
    } else {
        "forward"
    };
    vec![
        ("protocol", test("protocol")),
        ("direction", direction.to_owned()),
        ("streams", test("num_streams")),
        ("block size", test("blksize")),
        (
            "asked rate",
            if searched {
                "searched for".to_owned()
            } else {
                either(&start["test_start"]["target_bitrate"], &start["target_bitrate"])
            },
        ),
        ("duration", test("duration")),
        ("bytes", test("bytes")),
        ("blocks", test("blocks")),
        ("omit", test("omit")),
        ("window", text(&start["sock_bufsize"])),
        ("type of service", test("tos")),
        (
            "congestion control",
            document["end"]["sender_tcp_congestion"].as_str().unwrap_or("none").to_owned(),
        ),
        ("peer", either(&start["connecting_to"]["host"], &start["accepted_connection"]["host"])),
    ]
}

impl Run {
    /// `None` if the document has no receiver's rate.
    pub fn of(document: &Value) -> Option<Self> {
        Some(Self::partial(document)).filter(|run| run.ways.iter().any(|way| way.rate.is_some()))
    }

    /// Whatever the document has.
    pub fn partial(document: &Value) -> Self {
        let loaded = &document["ringperf"]["latency"]["loaded"];
        let latency =
            || Some([figure(loaded, "p50_ms")?, figure(loaded, "p99_ms")?, figure(loaded, "max_ms")?]);
        Self {
            setup: setup(document),
            title: document["title"].as_str().map(str::to_owned),
            ways: ["", "_bidir_reverse"].into_iter().filter_map(|suffix| way(document, suffix)).collect(),
            latency: latency(),
        }
    }

    pub fn way(&self, second: bool) -> Option<&Way> {
        self.ways.iter().find(|way| way.second == second)
    }

    pub fn setting(&self, name: &str) -> &str {
        self.setup.iter().find(|(key, _)| *key == name).map_or("", |(_, value)| value)
    }
}
