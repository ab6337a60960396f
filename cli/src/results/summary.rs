//! What one test came to. It is made from the engine's report for a test that has just run, and from the JSON for
//! one in a file, and is the same either way.

use std::ops::Range;
use std::time::{Duration, SystemTime};

use ringperf_engine::{Direction, Share, TestReport};
use serde_json::Value;

use super::format::{count, figure};
use super::metric::Metric;
use super::reading::Reading;
use super::setup::{SearchGoal, Setup, is_two_way};
use super::source::{Live, Saved, millis, place_of};
use super::timeline::{Timeline, Timelines};
use crate::report::notes;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Summary {
    pub setup: Setup,
    /// From `-T`, or its name in a suite.
    pub title: Option<String>,
    /// In whole seconds.
    pub started: Option<SystemTime>,
    pub ending: Ending,
    /// A two-way test has two, whatever was measured. The first has the metrics of the whole test.
    pub directions: Vec<DirectionSummary>,
    /// The median round trip before the traffic, in milliseconds.
    pub idle_latency: Option<f64>,
    pub found: Option<Box<FoundRate>>,
    /// How much worse than a baseline each figure may be, where its suite says so.
    pub tolerances: Vec<(Metric, Share)>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Ending {
    #[default]
    Complete,
    /// The user stopped it.
    Interrupted,
    Failed(String),
}

/// One direction, as its receiver saw it.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct DirectionSummary {
    /// A metric that is not here was not measured.
    pub readings: Vec<(Metric, Reading)>,
    pub bytes: u64,
    /// The time that the rate is over.
    pub seconds: f64,
    /// What set the rate, by its name in JSON.
    pub limit: Option<Box<str>>,
    /// `None` where no rate was asked for.
    pub rate_reached: Option<bool>,
    /// In seconds.
    pub outages: Vec<Range<f64>>,
    pub timeline: Timeline,
}

/// What `--find-rate` found for one size and one allowed loss. Rates are in bit/s.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct FoundRate {
    pub frame_bytes: f64,
    pub packets_per_second: f64,
    pub wire_rate: f64,
    /// The speed of the client's card.
    pub link_rate: Option<f64>,
    /// The median, in milliseconds.
    pub round_trip: Option<f64>,
    pub evidence: Evidence,
}

/// What a search has to show that its rate holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Evidence {
    Enough,
    NoRate,
    /// Its trial had too few frames to show the loss that higher rates had.
    MayBeLuck,
}

impl FoundRate {
    fn read(result: &Value) -> Option<Self> {
        Some(Self {
            frame_bytes: figure(result, "frame_bytes")?,
            packets_per_second: figure(result, "packets_per_second")?,
            wire_rate: figure(result, "wire_bits_per_second")?,
            link_rate: figure(result, "link_bits_per_second"),
            round_trip: figure(&result["latency"]["loaded"], "p50_ms"),
            evidence: match result["hidden_loss_percent"] {
                _ if result["found"] == false => Evidence::NoRate,
                Value::Null => Evidence::Enough,
                _ => Evidence::MayBeLuck,
            },
        })
    }
}

impl DirectionSummary {
    fn of(live: &Live<'_>, place: usize) -> Self {
        let Live { report, direction } = live;
        Self {
            readings: Metric::all()
                .filter_map(|metric| Some((metric, metric.measure(live, place)?)))
                .collect(),
            bytes: live.received().map_or(0, |received| received.bytes.0),
            seconds: live.seconds().unwrap_or(0.0),
            limit: Some(notes::limit_name(direction.limit).into()),
            rate_reached: (report.info.rate.is_some() && report.failure.is_none())
                .then_some(direction.missed_rate.is_none()),
            outages: (direction.outages.iter().flat_map(|outages| &outages.list))
                .map(|outage| outage.start.as_secs_f64()..(outage.start + outage.duration).as_secs_f64())
                .collect(),
            timeline: Timeline::default(),
        }
    }

    fn read(saved: &Saved<'_>, timeline: Timeline) -> Self {
        let own = saved.own();
        let outage = |outage: &Value| {
            let start = figure(outage, "start_s")?;
            Some(start..start + figure(outage, "duration_ms")? / 1e3)
        };
        Self {
            readings: Metric::all().filter_map(|metric| Some((metric, metric.read(saved)?))).collect(),
            bytes: saved.received().and_then(|totals| count(totals, "bytes")).unwrap_or(0),
            seconds: saved.seconds().unwrap_or(0.0),
            limit: own["limit"].as_str().map(Box::from),
            rate_reached: own["rate_reached"].as_bool(),
            outages: own["outages"]["list"].as_array().into_iter().flatten().filter_map(outage).collect(),
            timeline,
        }
    }

    pub fn reading(&self, metric: Metric) -> Option<Reading> {
        self.readings.iter().find(|(known, _)| *known == metric).map(|&(_, reading)| reading)
    }

    pub fn value(&self, metric: Metric) -> Option<f64> {
        self.reading(metric).map(|reading| reading.value)
    }
}

pub(super) fn at_second(seconds: u64) -> Option<SystemTime> {
    SystemTime::UNIX_EPOCH.checked_add(Duration::from_secs(seconds))
}

impl Summary {
    pub fn of(report: &TestReport, timelines: Timelines) -> Self {
        let test = &report.info;
        let is_one_way = matches!(test.direction, Direction::Forward | Direction::Reverse);
        let direction = |(place, timeline): (usize, Timeline)| {
            let found = report.directions.iter().find(|direction| place_of(test, direction.flow) == place);
            let totals = found.map(|direction| DirectionSummary::of(&Live { report, direction }, place));
            DirectionSummary { timeline, ..totals.unwrap_or_default() }
        };
        let timelines = timelines.finish(false).into_iter().take(if is_one_way { 1 } else { 2 });
        let since_epoch = test.started.duration_since(SystemTime::UNIX_EPOCH).ok();
        Self {
            setup: Setup::of(report),
            title: test.title.clone(),
            started: since_epoch.and_then(|time| at_second(time.as_secs())),
            ending: match &report.failure {
                _ if report.cancelled => Ending::Interrupted,
                Some(error) => Ending::Failed(error.to_string()),
                None => Ending::Complete,
            },
            directions: timelines.enumerate().map(direction).collect(),
            idle_latency: report
                .latency
                .as_ref()
                .and_then(|latency| Some(millis(latency.idle.filter(|idle| idle.count > 0)?.p50))),
            found: None,
            tolerances: Vec::new(),
        }
    }

    /// `document` has all but the intervals.
    pub fn read(document: &Value, timelines: Timelines) -> Self {
        let (start, own) = (&document["start"], &document["ringperf"]);
        let is_server = start.get("accepted_connection").is_some();
        let is_reverse = count(&start["test_start"], "reverse") == Some(1);
        let timelines = timelines.finish(is_server != is_reverse).into_iter();
        let direction = |(place, timeline)| DirectionSummary::read(&Saved { document, place }, timeline);
        let error = document.get("error").map(|error| error.as_str().unwrap_or("no reason given"));
        let found = FoundRate::read(&own["find_rate"]["results"][0]).map(Box::new);
        let tolerance =
            |metric: Metric| Some((metric, Share(figure(&own["tolerance_percent"], metric.name())? / 100.0)));
        Self {
            setup: Setup::read(document),
            title: document["title"].as_str().map(str::to_owned),
            started: count(&start["timestamp"], "timesecs").and_then(at_second),
            ending: match error {
                _ if found.is_some() => Ending::Complete,
                // Real iperf3 begins with this word too.
                Some(error) if error.starts_with("interrupt") => Ending::Interrupted,
                Some(error) => Ending::Failed(error.to_owned()),
                None if own["complete"] == false => Ending::Failed("it is incomplete".to_owned()),
                None => Ending::Complete,
            },
            directions: timelines
                .take(1 + usize::from(is_two_way(document)))
                .enumerate()
                .map(direction)
                .collect(),
            idle_latency: figure(&own["latency"]["idle"], "p50_ms"),
            found,
            tolerances: Metric::all().filter_map(tolerance).collect(),
        }
    }

    /// The trial as it stands for a row of a search. The search did complete, even if this trial did not.
    pub fn found_by_search(self, found: FoundRate, goal: SearchGoal) -> Self {
        Self {
            setup: self.setup.of_search(goal),
            ending: Ending::Complete,
            found: Some(Box::new(found)),
            ..self
        }
    }

    /// Why its figures prove nothing, where it is a row of a search.
    pub fn doubt(&self) -> Option<&'static str> {
        match self.found.as_ref()?.evidence {
            Evidence::Enough => None,
            Evidence::NoRate => Some("the search found no rate"),
            Evidence::MayBeLuck => Some("the rate that the search found may be luck"),
        }
    }

    /// Why it does not show a working link.
    pub fn fault(&self) -> Option<&str> {
        let rates = || self.directions.iter().map(|direction| direction.value(Metric::Rate));
        let no_reply = self.reading(Metric::Requests, 0).is_some_and(|requests| requests.value == 0.0);
        match &self.ending {
            Ending::Interrupted => Some("it was interrupted"),
            Ending::Failed(reason) => Some(reason),
            Ending::Complete if self.doubt().is_some() => self.doubt(),
            Ending::Complete if rates().any(|rate| rate.is_none()) => Some("its receiver did not report"),
            Ending::Complete if no_reply || rates().any(|rate| rate == Some(0.0)) => {
                Some("nothing got through")
            }
            Ending::Complete => None,
        }
    }

    pub fn tolerance(&self, metric: Metric) -> Option<Share> {
        self.tolerances.iter().find(|(known, _)| *known == metric).map(|&(_, share)| share)
    }

    /// A one-way test with these figures and no others.
    #[cfg(test)]
    pub fn with(values: &[(Metric, f64)]) -> Self {
        let readings = values.iter().map(|&(metric, value)| (metric, Reading::plain(value))).collect();
        Self { directions: vec![DirectionSummary { readings, ..Default::default() }], ..Self::default() }
    }

    pub fn is_complete(&self) -> bool {
        self.ending == Ending::Complete
    }

    /// Whether any direction has its receiver's rate.
    pub fn has_totals(&self) -> bool {
        self.directions.iter().any(|direction| direction.reading(Metric::Rate).is_some())
    }

    pub fn reading(&self, metric: Metric, place: usize) -> Option<Reading> {
        self.directions.get(place)?.reading(metric)
    }
}

/// The directions of these runs: the place of each, and the words that name it where there are two.
pub fn directions(runs: &[&Summary]) -> &'static [(usize, &'static str)] {
    if runs.iter().any(|run| run.directions.len() > 1) {
        &[(0, " (client to server)"), (1, " (server to client)")]
    } else {
        &[(0, "")]
    }
}
