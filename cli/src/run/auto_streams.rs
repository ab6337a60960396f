//! `-P auto`: short trials, until the fewest streams that reach the highest total are known.

use std::time::{Duration, Instant};

use ringperf_engine::{
    BitRate, ByteCount, Client, Error, ErrorKind, Event, Figures, Length, Limit, Share, TestPlan, Transport,
};
use serde_json::{Value, json};

use super::runner::Runner;
use super::trials;
use crate::Dialect;
use crate::failure::Failure;
use crate::gate::streams::{self, MAX_STREAMS, Overheads, Trial};
use crate::report::json::number;
use crate::report::{notes, short_rate};

const FLAG: &str = "-P auto";
/// For all trials together.
const BUDGET: Duration = Duration::from_secs(5);
const SHORTEST_TRIAL: Duration = Duration::from_millis(400);
const LONGEST_TRIAL: Duration = Duration::from_secs(1);
/// Slow start takes about half of these round trips.
const ROUND_TRIPS: u32 = 20;
/// A trial runs on for this long after its last quarter. A test's last interval includes the drain, in which the streams
/// end one by one and leave the link half empty.
const RUN_ON: Duration = Duration::from_millis(10);
/// The two full segments that one acknowledgement covers. It falls into one quarter or the next.
const ONE_ACK: ByteCount = ByteCount(3000);

struct Measured {
    trial: Trial,
    limit: Limit,
    /// The shortest TCP handshake.
    round_trip: Duration,
}

/// Why no more streams were tried.
#[derive(Clone, Copy, PartialEq)]
enum Stop {
    NoGain,
    Time,
    MostStreams,
    FailedTrial,
}

/// TCP's rate after slow start, from the quarters of a trial and the rate that its receiver gives for the whole.
fn settled_rate(quarters: [BitRate; 4], received: BitRate, start_up: Share) -> BitRate {
    // After a loss, data is acknowledged late and at once. So a quarter can seem to beat the link, which the whole
    // cannot.
    let whole = quarters.iter().map(|rate| rate.0 as f64 / 4.0).sum::<f64>() / (1.0 - start_up.0.min(0.5));
    let [_, mut later @ ..] = quarters;
    later.sort();
    later[1].min(received.max(BitRate(whole as u64)))
}

fn measure(runner: &mut Runner<'_>, plan: &TestPlan, time: Duration) -> Result<Measured, Error> {
    let mut rates = Vec::new();
    let report = Client::new(plan.clone())?.run(runner.cancel, |event| {
        let Event::Interval(_, samples) = event else { return };
        rates.extend(Figures::sum(samples.iter().map(|(_, figures)| figures)).map(|sum| sum.rate()));
    })?;
    runner.note_damage(&report, Some(&format!("trial with {} stream(s): ", plan.streams)));
    report.failure.clone().map_or(Ok(()), Err)?;
    let (direction, is_tcp) = (report.directions.first(), plan.transport == Transport::Tcp);
    let received = direction.and_then(|direction| direction.receiver.as_ref()).map(Figures::rate);
    let received = received.unwrap_or_default();
    let handshakes = report.streams.iter().filter_map(|stream| stream.info.connect_time);
    let round_trip = handshakes.min().filter(|_| is_tcp).unwrap_or_default();
    let start_up = Share((round_trip * ROUND_TRIPS / 2).div_duration_f64(time));
    let total = match rates.first_chunk() {
        Some(&quarters) if is_tcp => settled_rate(quarters, received, start_up),
        // A UDP sender's intervals do not say what arrived.
        _ => received,
    };
    Ok(Measured {
        trial: Trial { streams: plan.streams, total, resolution: ONE_ACK.per(time / 4) },
        limit: direction.map_or(Limit::Unknown, |direction| direction.limit),
        round_trip,
    })
}

fn trial_plan(plan: &TestPlan, streams: u32, time: Duration) -> TestPlan {
    let mut plan = plan.clone();
    (plan.streams, plan.length, plan.omit, plan.latency) =
        (streams, Length::Time(time + RUN_ON), Duration::ZERO, false);
    (plan.measure, plan.iperf3.server_output) = Default::default();
    plan.measure.interval = Some(time / 4);
    plan
}

fn counts(measured: &[Measured]) -> Vec<Trial> {
    measured.iter().map(|measured| measured.trial).collect()
}

fn run_trials(runner: &mut Runner<'_>, plan: &TestPlan) -> Result<(Vec<Measured>, Stop), Failure> {
    let (dialect, mut measured) = (runner.style.dialect, Vec::<Measured>::new());
    let (mut time, mut most, mut deadline) = (SHORTEST_TRIAL, MAX_STREAMS, None);
    let mut overheads = Overheads::default();
    while let Some(count) = streams::next(&counts(&measured), most) {
        let fits = |deadline, time, overheads: &Overheads| {
            Instant::now() + time + overheads.expected(count) < deadline
        };
        if deadline.is_some_and(|deadline| !fits(deadline, time, &overheads)) {
            break;
        }
        if plan.measure.progress {
            runner.console.progress(&format!("{FLAG}: trying {count} stream(s)"));
        }
        let (plan, began, is_first) = (trial_plan(plan, count, time), Instant::now(), deadline.is_none());
        let deadline = *deadline.get_or_insert(began + BUDGET - trials::RETRY_PAUSE);
        let mut start = || measure(runner, &plan, time);
        let result = if is_first { start() } else { trials::follow(start) };
        if runner.cancel.is_cancelled() {
            return Err(Failure::other(format_args!("the trials of {FLAG} were interrupted")));
        }
        overheads.record(count, began.elapsed().saturating_sub(time));
        match result {
            Ok(found) => {
                let needed = (found.round_trip * ROUND_TRIPS).min(LONGEST_TRIAL);
                if is_first && needed > time && fits(deadline, needed * 2, &overheads) {
                    time = needed;
                    continue;
                }
                if runner.style.detailed && runner.style.json.is_none() {
                    let total = short_rate(found.trial.total.0 as f64);
                    runner.console.note(&format!("trial with {count} stream(s): {total}"));
                }
                measured.push(found);
            }
            Err(error)
                if measured.iter().any(|found| found.trial.streams > count)
                    || measured.is_empty()
                    || error.kind() == ErrorKind::Refused =>
            {
                return Err(trials::failure(&error, measured.len().max((!is_first).into()), FLAG, dialect));
            }
            Err(error) => {
                runner.console.note(&format!("{FLAG}: the trial with {count} streams failed: {error}"));
                most = count - 1;
            }
        }
    }
    let chosen = streams::choose(&counts(&measured)).map_or(0, |chosen| chosen.streams);
    let mut more = measured.iter().filter(|found| found.trial.streams > chosen).peekable();
    let tried_more = more.peek().is_some();
    // A trial that delivered nothing does not show that its streams gain nothing.
    let stop = match more.any(|found| found.trial.total > BitRate(0)) {
        true => Stop::NoGain,
        false if tried_more || most < MAX_STREAMS => Stop::FailedTrial,
        false if chosen == MAX_STREAMS => Stop::MostStreams,
        false => Stop::Time,
    };
    Ok((measured, stop))
}

fn limit_words(limit: Limit) -> String {
    match limit {
        Limit::Unknown => "not known".to_owned(),
        limit => format!("the {}", notes::limit_name(limit).replace("er_", "er's ").replace('_', " ")),
    }
}

/// What the trials came to.
pub struct Choice {
    pub json: Value,
    trials: usize,
}

impl Choice {
    /// Why the test that follows the trials never began.
    pub fn failure(&self, error: &Error, dialect: Dialect) -> Failure {
        trials::failure(error, self.trials, FLAG, dialect)
    }
}

/// Sets the plan's streams, and says why.
pub fn choose(runner: &mut Runner<'_>, plan: &mut TestPlan) -> Result<Choice, Failure> {
    let began = Instant::now();
    let (measured, stop) = run_trials(runner, plan)?;
    let chosen = streams::choose(&counts(&measured)).filter(|chosen| chosen.total > BitRate(0));
    let chosen = chosen.ok_or_else(|| {
        Failure::other(format_args!("the short trials of {FLAG} delivered nothing; give -P a number"))
    })?;
    // The first trial that had streams to spare shows what they ran into.
    let delivered = measured.iter().filter(|found| found.trial.total > BitRate(0));
    let more = delivered.clone().filter(|found| found.trial.streams > chosen.streams);
    let limit = more.min_by_key(|found| found.trial.streams).map(|found| found.limit);
    let highest = delivered.map(|found| found.trial.streams).max().unwrap_or(0);
    let (name, reason) = match stop {
        Stop::NoGain => {
            let limit = limit_words(limit.unwrap_or(Limit::Unknown));
            let gain =
                if chosen.is_coarse() { short_rate(chosen.resolution.0 as f64) } else { "4%".to_owned() };
            ("no_gain", format!("up to {highest} gained no more than {gain}, and the limit is {limit}"))
        }
        Stop::Time => ("time", "there was no time to try more, so a higher -P may be faster".to_owned()),
        Stop::MostStreams => ("most_streams", "it tries no more, so a higher -P may be faster".to_owned()),
        Stop::FailedTrial => ("failed_trial", "a trial with more failed".to_owned()),
    };
    let is_long = measured.first().is_some_and(|found| found.round_trip * ROUND_TRIPS > LONGEST_TRIAL);
    let caveat =
        if is_long { "; on a path this long the trials end in slow start, so fewer may do" } else { "" };
    if runner.style.json.is_none() {
        let total = short_rate(chosen.total.0 as f64);
        runner
            .console
            .note(&format!("{FLAG} chose {} stream(s), at {total}: {reason}{caveat}", chosen.streams));
    }
    plan.streams = chosen.streams;
    trials::pause();
    let trials = measured.iter().map(|Measured { trial, limit, .. }| {
        json!({ "streams": trial.streams, "bits_per_second": trial.total.0, "limit": notes::limit_name(*limit) })
    });
    let json = json!({
        "streams": chosen.streams,
        "stopped_by": name,
        "limit": limit.map(notes::limit_name),
        "in_slow_start": is_long,
        "seconds": number(began.elapsed().as_secs_f64()),
        "trials": Value::from_iter(trials),
    });
    Ok(Choice { json, trials: measured.len() })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn settled(quarters: [u64; 4], received: u64, start_up: f64) -> u64 {
        settled_rate(quarters.map(BitRate), BitRate(received), Share(start_up)).0
    }

    #[test]
    fn late_acknowledgements_do_not_beat_the_link() {
        assert_eq!(settled([170, 150, 220, 216], 191, 0.0), 191);
    }

    #[test]
    fn slow_start_and_a_shapers_burst_are_left_out() {
        assert_eq!(settled([5, 35, 190, 190], 105, 0.5), 190);
        assert_eq!(settled([310, 190, 190, 190], 220, 0.0), 190);
    }

    #[test]
    fn a_glitch_counts_against_the_whole_trial_and_no_more() {
        assert_eq!(settled([200, 200, 200, 180], 196, 0.0), 196);
    }
}
