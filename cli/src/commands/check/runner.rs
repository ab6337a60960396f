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
use crate::gate::check::trial::{Observation, Step, Trial};
use crate::results::check::{Check, End, Way};
use crate::run::trials;

/// A trial that runs this much longer than it should is given up.
const PATIENCE: Duration = Duration::from_secs(12);
/// TCP's streams get this long to end, and a few round trips. What they did until then still counts.
const TCP_PATIENCE: Duration = Duration::from_secs(3);
/// A test that fails this long after its planned end has waited for its streams.
const WAITED: Duration = Duration::from_millis(1500);
/// A test that takes this long to fail was not turned down, but stood still.
const STANDSTILL: Duration = Duration::from_secs(5);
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
        Step::PacedTcp => format!("{} TCP stream(s) at {rate}", trial.flows),
        Step::Flood | Step::Duplex => format!("UDP at {rate}"),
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

fn may_be_path(error: &Error) -> bool {
    use ErrorKind::{Cancelled, PeerGone, TimedOut, Unreachable};
    matches!(error.kind(), Unreachable | TimedOut | PeerGone | Cancelled)
}

/// Whether a TCP trial that was given up still tells something. Paced streams have no other reason to be late.
fn is_telling(trial: &Trial, observation: &Observation) -> bool {
    trial.step != Step::PacedTcp
        || observation.legs.iter().flatten().any(|leg| leg.stalled().next().is_some())
}

/// Of the first trial.
fn require_udp(observation: &Observation, port: u16) -> Result<(), Failure> {
    let is_cut = |&way: &Way| observation.leg(way).is_none_or(|leg| leg.tally().arrived() == 0);
    Way::BOTH.into_iter().find(is_cut).map_or(Ok(()), |way| {
        Err(Failure::other(format_args!(
            "no UDP gets through in the {} direction; open UDP port {port} in the firewall",
            way.name()
        )))
    })
}

impl<'a> Runner<'a> {
    pub fn new(route: &'a TestPlan, cancel: &'a Cancel, dialect: Dialect) -> Self {
        Self { route, cancel, dialect, began: Instant::now(), ends: None }
    }

    /// Ends the test when the user does, or at `deadline`. `on_event` may name another.
    fn run_test(
        &self,
        plan: &TestPlan,
        mut deadline: Instant,
        mut on_event: impl FnMut(Event) -> Option<Instant>,
    ) -> Result<TestReport, Error> {
        let client = Client::new(plan.clone())?;
        let (stop, user) = (&Cancel::new(), self.cancel);
        let (running, deadlines) = mpsc::channel::<Instant>();
        std::thread::scope(|scope| {
            scope.spawn(move || {
                loop {
                    match deadlines.recv_timeout(LOOK) {
                        Ok(another) => deadline = another,
                        Err(RecvTimeoutError::Timeout) => {}
                        Err(RecvTimeoutError::Disconnected) => break,
                    }
                    if user.is_cancelled() || Instant::now() > deadline {
                        stop.cancel();
                    }
                }
            });
            client.run(stop, move |event| {
                if let Some(another) = on_event(event) {
                    // The watchdog outlives the test.
                    let _ = running.send(another);
                }
            })
        })
    }

    fn failure(&self, error: &Error) -> Failure {
        match error.kind() {
            ErrorKind::WrongProtocol => Failure::other(format_args!(
                "{error}; `check` needs ringperf there, so start `ringperf -s` in its place"
            )),
            _ => Failure::engine(error, self.dialect),
        }
    }

    /// An error ends the check. A trial that only failed has a record that says so.
    fn run_trial(
        &mut self,
        trial: Trial,
        history: &History,
        progress: &mut Progress<'_>,
    ) -> Result<Record, Failure> {
        let plan = plan_of(&trial, self.route, history).map_err(|error| self.failure(&error))?;
        let limit = trial.time + planner::overhead(history, &trial) + PATIENCE;
        let allowed = planner::time_allowed(history, &trial).unwrap_or(limit);
        let opened = Instant::now();
        let last_moment = opened + limit.min(allowed);
        let mut observer = Observer::new(&trial);
        let mut connected = None;
        let mut began = None;
        let result = self.run_test(&plan, last_moment, |event| {
            progress.event(&event);
            match &event {
                Event::Connected(..) => connected = Some(Instant::now()),
                Event::Interval(_, streams) => {
                    began = began
                        .or(streams.first().and_then(|(_, first)| Instant::now().checked_sub(first.end)));
                }
                _ => {}
            }
            observer.record(event);
            let start = began.or(connected).filter(|_| trial.is_tcp())?;
            let round_trip = observer.longest_round_trip().max(history.round_trip().unwrap_or_default());
            Some(last_moment.min(start + trial.time + TCP_PATIENCE + round_trip * 6))
        });
        let is_first = self.ends.is_none();
        let has_waited = began.or(connected).is_some_and(|start| start.elapsed() > trial.time + WAITED);
        let is_out_of_time = opened.elapsed() >= allowed;
        let error = result.as_ref().map_or_else(Some, |report| report.failure.as_ref());
        let may_be_path = error.is_some_and(may_be_path) && !is_out_of_time;
        let reason = |error: &Error| match error.kind() {
            ErrorKind::Cancelled => "it did not end in time".to_owned(),
            _ => error.to_string(),
        };
        let outcome = match &result {
            _ if self.cancel.is_cancelled() => return Err(Failure::other(Check::INTERRUPTED)),
            Err(error) if error.kind() == ErrorKind::Cancelled => Err("it did not start in time".to_owned()),
            Err(error) if is_fatal(error, &plan, is_first) => return Err(self.failure(error)),
            Ok(report @ TestReport { failure: Some(error), .. })
                if trial.is_tcp() && has_waited && !is_out_of_time =>
            {
                let observation = observer.finish(report, &trial, &history.terms).ok();
                observation.filter(|seen| is_telling(&trial, seen)).ok_or_else(|| reason(error))
            }
            Err(error) | Ok(TestReport { failure: Some(error), .. }) => Err(reason(error)),
            Ok(report) => {
                let observation = observer.finish(report, &trial, &history.terms);
                if let (true, Ok(observation)) = (is_first, &observation) {
                    require_udp(observation, plan.port)?;
                    self.ends = Some(observe::ends(report));
                }
                observation
            }
        };
        let ended = self.began.elapsed();
        Ok(Record {
            trial,
            began: began.map_or(ended, |began| began - self.began),
            ended,
            outcome,
            may_be_path,
        })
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
            _ if self.ends.is_some() => Ok(()),
            Some(failure) if history.elapsed() > STANDSTILL * history.records.len() as u32 => {
                Err(Failure::other(format_args!(
                    "the server takes a connection, but no test gets set up over it ({failure}); look for a firewall \
                     or a tunnel that drops packets of some sizes, such as the 576 bytes that `ping -s 548` sends"
                )))
            }
            Some(failure) => Err(Failure::other(failure)),
            None => Ok(()),
        }
    }
}
