//! Runs the tests of a search, one after another, with datagrams that are not fragmented.

use std::time::Duration;

use ringperf_engine::{
    BitRate, ByteCount, Direction, Error, ErrorKind, Length, Protocol, Rate, SizeMix, TestPlan, TestReport,
    host,
};

use super::frames::never_fragmented;
use super::trial::{Attempt, received, streams};
use crate::failure::Failure;
use crate::gate::search::{Load, Step};
use crate::report::json::Document;
use crate::report::short_rate;
use crate::run::runner::Runner;
use crate::run::trials;

/// For so long, a real iperf 2 server waits for repeats of a stream's end. 2.1.8 crashes if a test begins meanwhile.
const CLASSIC_LINGER: Duration = Duration::from_millis(1200);
/// The whole host shares the count of reassembled datagrams, so fewer than one in this many are taken for others'.
const STRAY_FRAGMENTS: u64 = 100;

pub struct Measurer<'a, 'b> {
    pub runner: &'a mut Runner<'b>,
    /// The tests that have begun.
    tests: usize,
    /// A server of iperf 2's protocol alone cannot be told not to fragment.
    takes_dont_fragment: bool,
    /// The size of the first test that showed the server to be ringperf.
    ringperf_block: Option<ByteCount>,
}

/// Why a test has no report at all.
pub enum NotRun {
    Engine(Error),
    Failed(Failure),
}

impl<'a, 'b> Measurer<'a, 'b> {
    pub fn new(runner: &'a mut Runner<'b>) -> Self {
        Self { runner, tests: 0, takes_dont_fragment: true, ringperf_block: None }
    }

    fn is_ringperf(&self) -> bool {
        self.ringperf_block.is_some()
    }

    pub fn may_be_iperf2(&self, plan: &TestPlan) -> bool {
        plan.protocol == Protocol::Classic && !self.is_ringperf()
    }

    /// A line for `-e`.
    pub fn explain(&mut self, line: &str) {
        if self.runner.style.detailed && self.runner.style.json.is_none() {
            self.runner.console.note(line);
        }
    }

    /// What ends the search, after `error`.
    pub fn failure(&self, plan: &TestPlan, error: &Error) -> Failure {
        let failure = trials::failure(error, self.tests, "--find-rate", self.runner.style.dialect);
        if self.tests == 0 {
            return failure;
        }
        let flow = plan.local.port.map_or(String::new(), |port| format!(", from port {port}"));
        Failure::other(format_args!(
            "the search against the server {} port {}{flow} is incomplete: {}",
            plan.host,
            plan.port,
            failure.message()
        ))
    }

    pub fn attempt(&mut self, plan: &TestPlan, step: Step) -> Result<Attempt, Failure> {
        self.try_attempt(plan, step).map_err(|cause| self.not_run(plan, cause))
    }

    pub fn not_run(&self, plan: &TestPlan, cause: NotRun) -> Failure {
        match cause {
            NotRun::Engine(error) => self.failure(plan, &error),
            NotRun::Failed(failure) => failure,
        }
    }

    /// `plan` is that of a full-length trial at the top rate.
    pub fn try_attempt(&mut self, plan: &TestPlan, step: Step) -> Result<Attempt, NotRun> {
        let (rate, asked) = match step.load {
            Load::Paced(total) => {
                (Rate::Bits(BitRate(total.0.div_ceil(streams(plan)))), short_rate(total.0 as f64))
            }
            Load::Top => (plan.rate.unwrap_or(Rate::Unlimited), "the top rate".to_owned()),
        };
        let mut own = plan.clone();
        own.rate = Some(rate);
        own.length = Length::Time(step.duration);
        if self.tests > 0 && self.may_be_iperf2(plan) {
            std::thread::sleep(CLASSIC_LINGER);
        }
        let before = host::reassembled_datagrams();
        let result = self.run_unfragmented(own, &format!("trial {} at {asked}, ", self.tests + 1));
        let reassembled = host::reassembled_datagrams().zip(before).map(|(now, then)| now.wrapping_sub(then));
        if self.runner.cancel.is_cancelled() {
            return Err(NotRun::Failed(Failure::other("the search was interrupted")));
        }
        let (report, document) = result.map_err(NotRun::Engine)?;
        self.tests += 1;
        if report.streams.iter().any(|stream| stream.remote_tuning.is_some()) {
            self.ringperf_block.get_or_insert(report.info.block_size);
        }
        let fragmented = self.was_fragmented(&report, reassembled).map_err(NotRun::Failed)?;
        Ok(Attempt { report, document, fragmented })
    }

    fn run_unfragmented(&mut self, mut plan: TestPlan, label: &str) -> Result<(TestReport, Document), Error> {
        // A mix is never fragmented.
        if self.takes_dont_fragment && plan.mix.is_none() {
            plan.socket.dont_fragment = true;
            let server_sends = plan.protocol == Protocol::Classic && plan.direction == Direction::Reverse;
            match self.run(&plan, label) {
                Err(error) if error.kind() == ErrorKind::Unsupported && server_sends => {}
                result => return result,
            }
            self.takes_dont_fragment = false;
            plan.socket.dont_fragment = false;
        }
        // Where fragments cannot be counted, a mix of one size has any ringperf server forbid them.
        if let Some(usual) = self.ringperf_block.filter(|_| plan.mix.is_none())
            && host::reassembled_datagrams().is_none()
        {
            plan.mix = Some(SizeMix::new(&[(plan.block_size.take().unwrap_or(usual), 1)])?);
        }
        self.run(&plan, label)
    }

    fn run(&mut self, plan: &TestPlan, label: &str) -> Result<(TestReport, Document), Error> {
        let is_first = self.tests == 0;
        let mut start = || {
            let (report, document) = self.runner.run(plan, Some(label))?;
            // An iperf 2 UDP test has no handshake, so it learns of a closed port only once it has begun.
            let refusal = report.failure.clone().filter(|error| error.kind() == ErrorKind::Refused);
            refusal.map_or(Ok((report, document)), Err)
        };
        if is_first { start() } else { trials::follow(start) }
    }

    /// A real iperf3 ignores the request not to fragment before 3.10, and with IPv6, so the count is always read.
    fn was_fragmented(&self, report: &TestReport, reassembled: Option<u64>) -> Result<bool, Failure> {
        let test = &report.info;
        let always_whole = never_fragmented(test.peer);
        if test.direction == Direction::Forward || test.mix.is_some() || test.block_size <= always_whole {
            return Ok(false);
        }
        match reassembled {
            Some(count) => Ok(count > received(report) / STRAY_FRAGMENTS),
            None if received(report) == 0 || (self.is_ringperf() && self.takes_dont_fragment) => Ok(false),
            // It is tried again, as a mix.
            None if self.is_ringperf() => Ok(true),
            None => Err(Failure::other(format_args!(
                "this system cannot tell whether the server {} fragments datagrams of {} bytes; \
                 search from that end without -R, run ringperf there, or use -l {}",
                test.peer_name, test.block_size.0, always_whole.0
            ))),
        }
    }
}
