//! Runs one trial after another, for as long as the planner has any.

use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};

use ringperf_engine::{Cancel, Client, Error, ErrorKind, Event, Operation, TestPlan, TestReport, Transport};

use super::observe::{self, Observer};
use super::plans::plan_of;
use super::progress::Progress;
use crate::Dialect;
use crate::failure::Failure;
use crate::gate::check::history::{History, Record};
use crate::gate::check::item::show_rate;
use crate::gate::check::planner;
use crate::gate::check::trial::{Step, Trial};
use crate::results::check::{Check, End, Way};
use crate::run::trials;

/// A trial that runs this much longer than it should is given up.
const PATIENCE: Duration = Duration::from_secs(12);
const LOOK: Duration = Duration::from_millis(50);

pub struct Runner<'a> {
    route: &'a TestPlan,
    cancel: &'a Cancel,
    dialect: Dialect,
    began: Instant,
    /// The client and the server, once a trial has run.
    pub ends: Option<[End; 2]>,
}

fn label(trial: &Trial) -> String {
    let rate = show_rate(trial.rate.unwrap_or_default());
    let what = match trial.step {
        Step::Idle => "the idle link".to_owned(),
        Step::Sizes => "packet sizes".to_owned(),
        Step::Tcp | Step::TcpBoth => format!("{} TCP stream(s)", trial.flows),
        Step::Flood => format!("UDP at {rate}"),
        Step::Spread => format!("{} flows at {rate}", trial.flows),
        Step::Alone => format!("port {} alone", trial.port.unwrap_or_default()),
        Step::Marks => "DSCP and ECN".to_owned(),
        Step::Watch => format!("watching for {:.0} s", trial.time.as_secs_f64()),
    };
    let way = if let [only] = trial.ways[..] { only.name() } else { "both ways" };
    format!("{what}, {way}")
}

/// Whether no other trial would fare better.
fn is_fatal(error: &Error, plan: &TestPlan, is_first: bool) -> bool {
    let cannot_connect = error.operation() == Some(Operation::Connect);
    match error.kind() {
        ErrorKind::Refused => cannot_connect,
        // Of a TCP trial, it may be one stream on a dead flow.
        ErrorKind::Unreachable => is_first || (cannot_connect && plan.transport == Transport::Udp),
        ErrorKind::PeerGone | ErrorKind::TimedOut | ErrorKind::Denied => false,
        _ => is_first,
    }
}

impl<'a> Runner<'a> {
    pub fn new(route: &'a TestPlan, cancel: &'a Cancel, dialect: Dialect) -> Self {
        Self { route, cancel, dialect, began: Instant::now(), ends: None }
    }

    /// Ends the test when the user does, or at `limit`.
    fn run_test(
        &self,
        plan: &TestPlan,
        limit: Duration,
        on_event: impl FnMut(Event),
    ) -> Result<TestReport, Error> {
        let client = Client::new(plan.clone())?;
        let (stop, user) = (&Cancel::new(), self.cancel);
        let deadline = Instant::now() + limit;
        let (running, is_over) = mpsc::channel::<()>();
        std::thread::scope(|scope| {
            scope.spawn(move || {
                while is_over.recv_timeout(LOOK) == Err(RecvTimeoutError::Timeout) {
                    if user.is_cancelled() || Instant::now() > deadline {
                        stop.cancel();
                    }
                }
            });
            let report = client.run(stop, on_event);
            drop(running);
            report
        })
    }

    /// An error ends the check. A trial that only failed has a record that says so.
    fn run_trial(
        &mut self,
        trial: Trial,
        history: &History,
        progress: &mut Progress<'_>,
    ) -> Result<Record, Failure> {
        let dialect = self.dialect;
        let failure = |error: &Error| Failure::engine(error, dialect);
        let plan = plan_of(&trial, self.route, history).map_err(|error| failure(&error))?;
        let limit = trial.time + planner::overhead(history, &trial) + PATIENCE;
        let mut observer = Observer::default();
        let mut began = None;
        let result = self.run_test(&plan, limit, |event| {
            progress.event(&event);
            if let Event::Interval(_, streams) = &event {
                began = began
                    .or(streams.first().map(|(_, first)| self.began.elapsed().saturating_sub(first.end)));
            }
            observer.record(event);
        });
        let is_first = self.ends.is_none();
        let outcome = match result {
            _ if self.cancel.is_cancelled() => return Err(Failure::other(Check::INTERRUPTED)),
            Err(error) if is_fatal(&error, &plan, is_first) => return Err(failure(&error)),
            Err(error) if error.kind() == ErrorKind::Cancelled => Err("it did not start in time".to_owned()),
            Err(error) | Ok(TestReport { failure: Some(error), .. }) => Err(error.to_string()),
            Ok(report) if report.cancelled => Err("it did not end in time".to_owned()),
            Ok(report) => {
                let observation = observer.finish(&report, &trial, &history.terms);
                if let (true, Ok(observation)) = (is_first, &observation) {
                    let is_cut =
                        |&way: &Way| observation.leg(way).is_none_or(|leg| leg.tally().arrived() == 0);
                    if let Some(way) = Way::BOTH.into_iter().find(is_cut) {
                        return Err(Failure::other(format_args!(
                            "no UDP gets through in the {} direction; open UDP port {} in the firewall",
                            way.name(),
                            plan.port
                        )));
                    }
                    self.ends = Some(observe::ends(&report));
                }
                observation
            }
        };
        let ended = self.began.elapsed();
        Ok(Record { trial, began: began.unwrap_or(ended), ended, outcome })
    }

    /// An error says why the check ended early.
    pub fn run(&mut self, history: &mut History, progress: &mut Progress<'_>) -> Result<(), Failure> {
        while let Some(trial) = planner::next(history) {
            progress.step(&label(&trial));
            let record = self.run_trial(trial, history, progress)?;
            if record.outcome.is_err() {
                trials::pause();
            }
            history.records.push(record);
        }
        match history.failures(Step::Idle, Way::Forward).last() {
            Some(failure) if self.ends.is_none() => Err(Failure::other(failure)),
            _ => Ok(()),
        }
    }
}
