//! Starts a host's agent through the user's launcher, and carries lines to and from it.

use std::io::{self, BufReader, Write};
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{self, Sender, SyncSender};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use super::messages::{self, Order, Reply};

const HOST: &str = "{host}";
const AGENT: [&str; 2] = ["mesh", "--agent"];
/// After the end of its output, the time for a launcher's last words and its exit. The end of its standard
/// error is no guide: ssh's ControlPersist keeps that open.
const LAST_WORDS: Duration = Duration::from_millis(200);
/// Each host has three threads, which only pass lines on.
const THREAD_STACK: usize = 256 << 10;
/// The shell's status for a command that it did not find.
const NOT_FOUND: i32 = 127;

/// What ssh says when sshd hangs up before the login, as it does past its `MaxStartups`.
const TURNED_AWAY: [&str; 5] =
    ["_exchange_identification", "Connection closed by", "Connection reset by", "Broken pipe", "MaxStartups"];

/// The words of the command that starts an agent.
#[derive(Clone, Debug)]
pub struct Launcher {
    words: Vec<String>,
}

/// What came from the host at this place in the HOSTS file, and when. `None` is the end of its output.
pub struct Heard(pub usize, pub Instant, pub Option<serde_json::Result<Reply>>);

/// A running launcher. It is killed when dropped.
pub struct Launched {
    child: Child,
    /// A thread does the writing, so that a host which stops reading holds no one up.
    orders: Option<Sender<String>>,
    last_words: Arc<Mutex<Vec<String>>>,
    /// As it was to be started.
    ringperf: String,
}

impl Launcher {
    /// The template is split into words here, before a name goes into it. No shell sees it.
    pub fn new(template: &str, ringperf: &str) -> Result<Self, String> {
        let mut words = shlex::split(template).ok_or("quotes in pairs")?;
        if !words.iter().any(|word| word.contains(HOST)) || words[0].contains(HOST) {
            return Err("a command with {host} among its arguments, such as 'ssh {host}'".into());
        }
        words.extend([ringperf].into_iter().chain(AGENT).map(str::to_owned));
        Ok(Self { words })
    }

    pub fn program(&self) -> &str {
        &self.words[0]
    }

    pub fn launch(&self, host: usize, name: &str, heard: &SyncSender<Heard>) -> io::Result<Launched> {
        let mut command = Command::new(self.program());
        command.args(self.words[1..].iter().map(|word| word.replace(HOST, name)));
        let mut child =
            command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn()?;
        let pipes = (child.stdin.take(), child.stdout.take(), child.stderr.take());
        let (orders, unwritten) = mpsc::channel::<String>();
        let ringperf = self.words[self.words.len() - AGENT.len() - 1].clone();
        let launched = Launched { child, orders: Some(orders), last_words: Arc::default(), ringperf };
        let (Some(mut stdin), Some(stdout), Some(stderr)) = pipes else {
            return Err(io::ErrorKind::BrokenPipe.into());
        };
        let (heard, last_words) = (heard.clone(), Arc::clone(&launched.last_words));
        let remember = move |line: String| {
            if let Some(mut lines) = last_words.lock().ok().filter(|_| !line.is_empty()) {
                lines.push(format!("{line:.200}"));
                (lines.len() > 2).then(|| lines.remove(0));
            }
        };
        let remember_output = remember.clone();
        let thread = || std::thread::Builder::new().stack_size(THREAD_STACK);
        thread().spawn(move || unwritten.iter().try_for_each(|line| stdin.write_all(line.as_bytes())))?;
        thread().spawn(move || messages::lines(BufReader::new(stderr)).for_each(remember))?;
        thread().spawn(move || {
            for line in messages::lines(BufReader::new(stdout)) {
                match messages::decode(&line) {
                    None => remember_output(line),
                    reply => heard.send(Heard(host, Instant::now(), reply)).ok()?,
                }
            }
            std::thread::sleep(LAST_WORDS);
            heard.send(Heard(host, Instant::now(), None)).ok()
        })?;
        Ok(launched)
    }
}

impl Launched {
    pub fn send(&self, order: &Order) {
        // A pipe that broke shows as the end of the output.
        self.orders.iter().for_each(|orders| drop(orders.send(messages::encode(order))));
    }

    /// Ends the agent's input, which ends the agent.
    pub fn hang_up(&mut self) {
        self.orders = None;
    }

    pub fn is_running(&mut self) -> bool {
        matches!(self.child.try_wait(), Ok(None))
    }

    /// What it last wrote that was no message, in brackets.
    pub fn last_words(&self) -> String {
        let lines = self.last_words.lock().map(|lines| lines.join(" / ")).unwrap_or_default();
        if lines.is_empty() { lines } else { format!(" ({lines})") }
    }

    /// Whether it may get in when fewer log in at once.
    pub fn was_turned_away(&self) -> bool {
        let said = self.last_words();
        TURNED_AWAY.iter().any(|words| said.contains(words))
    }

    /// Why its output has ended, in words that follow the host's name. An agent greets unasked, and answers orders.
    pub fn explain_end(&mut self, has_greeted: bool, has_answered: bool) -> String {
        let (status, said) = (self.child.try_wait().ok().flatten(), self.last_words());
        let ended = status.map_or("closed its output".to_owned(), |status| format!("ended with {status}"));
        let not_found = status.is_some_and(|status| status.code() == Some(NOT_FOUND))
            || said.contains(&self.ringperf) && (said.contains("No such file") || said.contains("not found"));
        let succeeded = status.map(|status| status.success());
        if has_greeted && !has_answered && succeeded != Some(false) {
            format!(
                "got no orders: its launcher {ended}{said}; it must pass standard input on: ssh without -n, kubectl or docker with -i"
            )
        } else if has_greeted {
            format!("died midway: its launcher {ended}{said}")
        } else if not_found {
            format!("has no ringperf{said}; install it there, or give its path with --ringperf")
        } else if succeeded == Some(true) {
            format!(
                "ran no ringperf: its launcher {ended}{said}; check --via, and that '{}' is ringperf",
                self.ringperf
            )
        } else if said.contains(AGENT[1]) {
            format!("has another version of ringperf, without mesh{said}; copy this one there")
        } else {
            format!("is unreachable: its launcher {ended}{said}")
        }
    }
}

impl Drop for Launched {
    fn drop(&mut self) {
        self.hang_up();
        // A launcher such as sudo cannot be killed, and must not be waited for.
        if self.child.kill().is_ok() {
            let _ = self.child.wait();
        }
    }
}
