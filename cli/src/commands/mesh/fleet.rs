//! The controller's hold on its agents: it starts them, keeps their clocks, and notices when one is lost.

use std::io;
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::time::{Duration, Instant};

use ringperf_engine::Cancel;

use super::client_flags::NOT_TAKEN;
use super::clock::ClockReading;
use super::hosts::HostLine;
use super::launcher::{Heard, Launched, Launcher};
use super::messages::{Order, Reply, VERSION};
use crate::console::Console;
use crate::failure::Failure;

const HEARTBEAT: Duration = Duration::from_secs(1);
/// How soon Ctrl-C is noticed.
const POLL: Duration = Duration::from_millis(50);
/// Launchers that may be logging in at once.
const LAUNCH_WINDOW: usize = 64;
/// For those that were turned away. sshd lets 10 log in at once by default, and each further pass halves this.
const RETRY_WINDOW: usize = 8;
/// Passes in a row that may bring no host in, and the pause before each pass.
const FRUITLESS_PASSES: u32 = 2;
const RETRY_PAUSE: Duration = Duration::from_millis(300);
const FIRST_CLOCK_READINGS: u32 = 8;
/// How long the launchers get to end by themselves.
const EXIT_WAIT: Duration = Duration::from_secs(3);
const QUEUED_REPLIES: usize = 4096;

pub struct Member {
    pub line: HostLine,
    pub clock: Option<ClockReading>,
    /// Why it is out of the mesh, in words that follow its name.
    pub lost: Option<String>,
    launched: Option<Launched>,
    /// Why it will be lost, unless another login succeeds.
    turned_away: Option<String>,
    has_greeted: bool,
    clock_readings: u32,
    /// Counted in heartbeats, so that a controller which was suspended blames no one.
    silent_beats: u32,
}

/// What [`Fleet::next`] has for its caller.
pub enum News {
    Reply(usize, Reply),
    Lost(usize),
    Nothing,
}

pub struct Fleet<'a> {
    pub members: Vec<Member>,
    pub console: &'a mut Console,
    pub timeout: Duration,
    cancel: &'a Cancel,
    heard: (SyncSender<Heard>, Receiver<Heard>),
    /// The zero of the controller's clock.
    epoch: Instant,
    last_beat: Instant,
    last_progress: Option<Instant>,
    untold_losses: Vec<usize>,
}

impl<'a> Fleet<'a> {
    pub fn new(
        hosts: Vec<HostLine>,
        timeout: Duration,
        console: &'a mut Console,
        cancel: &'a Cancel,
    ) -> Self {
        let member = |line: HostLine| Member {
            line,
            clock: None,
            lost: None,
            launched: None,
            turned_away: None,
            has_greeted: false,
            clock_readings: 0,
            silent_beats: 0,
        };
        Self {
            members: hosts.into_iter().map(member).collect(),
            console,
            timeout,
            cancel,
            heard: mpsc::sync_channel(QUEUED_REPLIES),
            epoch: Instant::now(),
            last_beat: Instant::now(),
            last_progress: None,
            untold_losses: Vec::new(),
        }
    }

    pub fn now(&self) -> Duration {
        self.epoch.elapsed()
    }

    pub fn live(&self) -> Vec<usize> {
        (0..self.members.len()).filter(|&host| self.members[host].launched.is_some()).collect()
    }

    pub fn send(&self, host: usize, order: &Order) {
        self.members[host].launched.iter().for_each(|launched| launched.send(order));
    }

    pub fn progress(&mut self, line: impl FnOnce() -> String) {
        if self.last_progress.is_none_or(|last| last.elapsed() >= POLL) {
            self.last_progress = Some(Instant::now());
            Console::has_terminal().then(|| self.console.progress(&line()));
        }
    }

    /// Starts every agent, and waits until each has a known clock or is lost. `check` may end that at any loss.
    pub fn launch(
        &mut self,
        launcher: &Launcher,
        check: impl Fn(&Self) -> Result<(), Failure>,
    ) -> Result<(), Failure> {
        let mut waiting: Vec<usize> = (0..self.members.len()).collect();
        let mut window = LAUNCH_WINDOW;
        let mut fruitless = 0;
        let outcome = loop {
            let outcome = self.launch_pass(launcher, &waiting, window, &check);
            let tried = waiting.len();
            waiting.retain(|&host| self.members[host].turned_away.is_some());
            fruitless = if window < LAUNCH_WINDOW && waiting.len() == tried { fruitless + 1 } else { 0 };
            if outcome.is_err() || waiting.is_empty() || fruitless == FRUITLESS_PASSES {
                break outcome;
            }
            window = (window / 2).clamp(1, RETRY_WINDOW);
            let resume = Instant::now() + RETRY_PAUSE;
            while Instant::now() < resume {
                if self.next().is_none() {
                    return Ok(());
                }
            }
        };
        for host in waiting {
            if let Some(why) = self.members[host].turned_away.take() {
                self.declare_lost(host, why);
            }
        }
        outcome
    }

    /// Starts the agents of `hosts`, of which at most `window` log in at once.
    fn launch_pass(
        &mut self,
        launcher: &Launcher,
        hosts: &[usize],
        window: usize,
        check: &impl Fn(&Self) -> Result<(), Failure>,
    ) -> Result<(), Failure> {
        let (mut next, count) = (0, hosts.len());
        loop {
            let is_starting =
                |member: &&Member| member.launched.is_some() && member.clock_readings < FIRST_CLOCK_READINGS;
            let starting = self.members.iter().filter(is_starting).count();
            self.progress(|| format!("starting: {} of {count} hosts", next - starting));
            // A launcher that works for none of the first hosts is not tried on thousands more.
            let may_go_on = next < LAUNCH_WINDOW || self.members.iter().any(|member| member.has_greeted);
            if !may_go_on && starting == 0 && next < count {
                return Err(Failure::other(format_args!(
                    "none of the first {LAUNCH_WINDOW} hosts started, so the other {} were not tried; \
                     check --via and --ringperf, or take hosts that are down out of the list",
                    count - next
                )));
            }
            if next < count && may_go_on && starting < window && !self.cancel.is_cancelled() {
                let host = hosts[next];
                let launched = launcher.launch(host, &self.members[host].line.name, &self.heard.0);
                let failed = |cause: io::Error| {
                    let fix = match cause.kind() {
                        io::ErrorKind::NotFound | io::ErrorKind::PermissionDenied => "check --via",
                        _ => {
                            "each host takes a process, 3 threads and 3 descriptors here, so see `ulimit -a`"
                        }
                    };
                    Failure::other(format_args!("cannot run '{}': {cause}; {fix}", launcher.program()))
                };
                let member = &mut self.members[host];
                member.launched = Some(launched.map_err(failed)?);
                member.turned_away = None;
                member.silent_beats = 0;
                next += 1;
            } else if starting == 0 {
                return Ok(());
            } else {
                match self.next() {
                    None => return Ok(()),
                    Some(News::Lost(_)) if may_go_on => check(self)?,
                    Some(_) => {}
                }
            }
        }
    }

    pub fn lose(&mut self, host: usize, why: String) {
        // Ctrl-C reaches the launchers too, which is no fault of their hosts.
        if !self.cancel.is_cancelled() && self.members[host].launched.take().is_some() {
            self.declare_lost(host, why);
        }
    }

    fn declare_lost(&mut self, host: usize, why: String) {
        let member = &mut self.members[host];
        self.console.note(&format!("host {} {why}", member.line.name));
        member.lost = Some(why);
        self.untold_losses.push(host);
    }

    /// Waits a moment for news. `None` once the mesh is cancelled.
    pub fn next(&mut self) -> Option<News> {
        if self.last_beat.elapsed() >= HEARTBEAT {
            self.beat();
        }
        let news = match self.untold_losses.pop() {
            Some(host) => News::Lost(host),
            None => self.heard.1.recv_timeout(POLL).map_or(News::Nothing, |heard| self.take(heard)),
        };
        Some(news).filter(|_| !self.cancel.is_cancelled())
    }

    fn ping(&self, host: usize) {
        // The agent waits the longer, so that it is the controller which tells of a silence.
        self.send(host, &Order::Ping { asked: self.now(), timeout: (self.timeout + HEARTBEAT) * 2 });
    }

    fn beat(&mut self) {
        self.last_beat = Instant::now();
        for host in self.live() {
            let member = &mut self.members[host];
            member.silent_beats += 1;
            if HEARTBEAT * (member.silent_beats - 1) >= self.timeout {
                let what = if member.has_greeted { "died midway" } else { "is unreachable" };
                let said = member.launched.as_ref().map(Launched::last_words).unwrap_or_default();
                let seconds = self.timeout.as_secs();
                self.lose(
                    host,
                    format!("{what}: no answer for {seconds} s{said}; if it is slow, raise --timeout"),
                );
            } else if member.has_greeted {
                self.ping(host);
            }
        }
    }

    fn take(&mut self, Heard(host, when, reply): Heard) -> News {
        let member = &mut self.members[host];
        let Some(launched) = &mut member.launched else { return News::Nothing };
        member.silent_beats = 0;
        let why = match reply {
            Some(Ok(Reply::Hello { version })) if version != VERSION => {
                format!(
                    "has another version of ringperf, {version:.60}, and this is {VERSION}; copy this one there"
                )
            }
            Some(Ok(Reply::Hello { .. })) if !member.has_greeted => {
                member.has_greeted = true;
                self.ping(host);
                return News::Nothing;
            }
            Some(Ok(Reply::Pong { asked, now })) if member.has_greeted && asked <= when - self.epoch => {
                let reading = ClockReading { asked, remote: now, answered: when - self.epoch };
                member.clock = Some(reading.or_better(member.clock));
                member.clock_readings = member.clock_readings.saturating_add(1);
                (member.clock_readings < FIRST_CLOCK_READINGS).then(|| self.ping(host));
                return News::Nothing;
            }
            // This build took the same flags.
            Some(Ok(Reply::Failed(why))) if why.starts_with(NOT_TAKEN) => {
                format!("has an older ringperf ({why:.300}); copy this one there")
            }
            Some(Ok(Reply::Failed(why))) => format!("failed: {why:.300}"),
            Some(Ok(Reply::Hello { .. } | Reply::Pong { .. })) => {
                "answered out of turn; the launcher must start one process on one host".to_owned()
            }
            Some(Ok(reply)) => return News::Reply(host, reply),
            Some(Err(cause)) => format!(
                "sent a damaged message ({:.100}); the launcher must pass the output on as it is, without a terminal",
                cause.to_string()
            ),
            None if !member.has_greeted && launched.was_turned_away() => {
                member.turned_away = Some(launched.explain_end(false, false));
                member.launched = None;
                return News::Nothing;
            }
            None => launched.explain_end(member.has_greeted, member.clock.is_some()),
        };
        self.lose(host, why);
        News::Nothing
    }
}

impl Drop for Fleet<'_> {
    fn drop(&mut self) {
        let mut launched: Vec<Launched> = Vec::new();
        for member in &mut self.members {
            // One that is still logging in has no agent to wait for.
            launched.extend(member.launched.take().filter(|_| member.has_greeted));
        }
        launched.iter_mut().for_each(Launched::hang_up);
        let deadline = Instant::now() + EXIT_WAIT;
        while Instant::now() < deadline && launched.iter_mut().any(Launched::is_running) {
            drop(self.heard.1.recv_timeout(POLL / 10));
        }
    }
}
