//! A child process whose output is gathered, whose waits are bounded, and which is killed when dropped.

use std::io::{Read, Write};
use std::process::{Child, Command, Stdio};
use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

/// Far longer than anything takes that has not hung.
const PATIENCE: Duration = Duration::from_secs(90);

type Captured = Arc<Mutex<Vec<u8>>>;

pub struct Process {
    child: Child,
    description: String,
    captured: [Captured; 2],
    readers: Vec<JoinHandle<()>>,
}

#[derive(Debug)]
pub struct Output {
    pub command: String,
    /// `None` if a signal ended it.
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

fn gather(mut pipe: impl Read + Send + 'static, into: &Captured) -> JoinHandle<()> {
    let into: Captured = Arc::clone(into);
    std::thread::spawn(move || {
        let mut buffer = [0u8; 16_384];
        while let Ok(length @ 1..) = pipe.read(&mut buffer) {
            into.lock().unwrap().extend(&buffer[..length]);
        }
    })
}

impl Process {
    pub fn start(command: Command) -> Self {
        Self::start_writing_to(command, Stdio::piped())
    }

    pub fn start_writing_to(mut command: Command, stdout: Stdio) -> Self {
        let words =
            [command.get_program()].into_iter().chain(command.get_args()).map(|word| word.to_string_lossy());
        let description: String = words.collect::<Vec<_>>().join(" ");
        let spawned = command.stdin(Stdio::piped()).stdout(stdout).stderr(Stdio::piped()).spawn();
        let mut child: Child =
            spawned.unwrap_or_else(|cause| panic!("cannot start `{description}`: {cause}"));
        let captured: [Captured; 2] = Default::default();
        let readers = [
            child.stdout.take().map(|pipe| gather(pipe, &captured[0])),
            child.stderr.take().map(|pipe| gather(pipe, &captured[1])),
        ];
        Self { child, description, captured, readers: readers.into_iter().flatten().collect() }
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub fn feed(&mut self, bytes: &[u8]) {
        self.child.stdin.as_mut().unwrap().write_all(bytes).unwrap();
    }

    /// What it has printed so far.
    pub fn output(&self) -> Output {
        let [stdout, stderr] = self
            .captured
            .each_ref()
            .map(|bytes| String::from_utf8_lossy(&bytes.lock().unwrap()).into_owned());
        Output { command: self.description.clone(), code: None, stdout, stderr }
    }

    pub fn await_output(&self, what: &str, is_there: impl Fn(&Output) -> bool) -> Output {
        let began: Instant = Instant::now();
        loop {
            let (ended, output) = (self.readers.iter().all(JoinHandle::is_finished), self.output());
            if is_there(&output) {
                return output;
            }
            assert!(!ended && began.elapsed() < PATIENCE, "{what} never came from {output}");
            std::thread::sleep(Duration::from_millis(3));
        }
    }

    /// Waits until it has printed `text`, on either stream.
    pub fn await_text(&self, text: &str) -> Output {
        self.await_output(text, |output| output.stdout.contains(text) || output.stderr.contains(text))
    }

    /// Sends a signal such as `TERM`. Unix only.
    pub fn signal(&self, name: &str) {
        Command::new("sh").args(["-c", &format!("kill -s {name} {}", self.id())]).status().unwrap();
    }

    /// Freezes it for a while, as a busy host might.
    pub fn pause(&self, span: Duration) {
        self.signal("STOP");
        std::thread::sleep(span);
        self.signal("CONT");
    }

    pub fn is_running(&mut self) -> bool {
        self.child.try_wait().unwrap().is_none()
    }

    /// Closes its input, and waits for its end.
    pub fn finish(mut self) -> Output {
        drop(self.child.stdin.take());
        let began: Instant = Instant::now();
        while self.is_running() {
            assert!(began.elapsed() < PATIENCE, "it did not end: {}", self.output());
            std::thread::sleep(
                (began.elapsed() / 20).clamp(Duration::from_micros(200), Duration::from_millis(10)),
            );
        }
        self.readers.drain(..).for_each(|reader| reader.join().unwrap());
        Output { code: self.child.wait().unwrap().code(), ..self.output() }
    }

    pub fn kill(mut self) -> Output {
        self.child.kill().unwrap();
        self.finish()
    }

    /// A number from `/proc/ID/status`, such as `Threads` or `VmHWM` (in KiB). Linux only.
    pub fn status(&self, name: &str) -> Option<u64> {
        let status: String = std::fs::read_to_string(format!("/proc/{}/status", self.id())).ok()?;
        status.lines().find_map(|line| {
            line.strip_prefix(name)?.strip_prefix(':')?.split_whitespace().next()?.parse().ok()
        })
    }

    /// Its open file descriptors. Linux only.
    pub fn descriptors(&self) -> usize {
        std::fs::read_dir(format!("/proc/{}/fd", self.id())).map_or(0, Iterator::count)
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        // It may have ended by itself.
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

impl Output {
    #[track_caller]
    pub fn exited(self, code: i32) -> Self {
        assert!(
            self.code == Some(code) && !self.stderr.contains("panicked"),
            "expected exit {code} of {self}"
        );
        self
    }

    #[track_caller]
    pub fn succeeded(self) -> Self {
        self.exited(0)
    }

    #[track_caller]
    pub fn printed(self, text: &str) -> Self {
        assert!(self.stdout.contains(text), "expected {text:?} on the standard output of {self}");
        self
    }

    #[track_caller]
    pub fn complained(self, text: &str) -> Self {
        assert!(self.stderr.contains(text), "expected {text:?} on the standard error of {self}");
        self
    }
}

impl std::fmt::Display for Output {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(
            formatter,
            "`{}` (exit {:?})\n{:.6000}{:.2000}",
            self.command, self.code, self.stdout, self.stderr
        )
    }
}
