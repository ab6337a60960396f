//! `--live`, in a real pseudo-terminal.

use std::fs::File;
use std::io::Read;
use std::process::{Child, Command};
use std::sync::{Arc, Mutex};

use rustix::pty::{OpenptFlags, grantpt, openpt, ptsname, unlockpt};
use rustix::termios::{Winsize, tcgetattr, tcsetwinsize};

use crate::support::*;

const ENTER: &str = "\x1b[?1049h";
const LEAVE: &str = "\x1b[?1049l";
const SHOW_CURSOR: &str = "\x1b[?25h";

struct Terminal {
    near: File,
    far: File,
    shown: Arc<Mutex<Vec<u8>>>,
    program: Child,
}

impl Terminal {
    fn start(program: &str, arguments: &str) -> Self {
        let near =
            File::from(openpt(OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC).unwrap());
        grantpt(&near).and_then(|()| unlockpt(&near)).unwrap();
        let path = ptsname(&near, Vec::new()).unwrap().into_string().unwrap();
        let far = File::options().read(true).write(true).open(path).unwrap();
        tcsetwinsize(&near, size(80, 24)).unwrap();
        // In a session of its own, this terminal is the one whose size it asks for.
        let mut command = Command::new("setsid");
        command.arg("--ctty").arg(program).args(arguments.split(' ')).env("TERM", "xterm");
        let end = || far.try_clone().unwrap();
        let program = command.stdin(end()).stdout(end()).stderr(end()).spawn().unwrap();
        let shown = Arc::<Mutex<Vec<u8>>>::default();
        let (mut reader, all) = (near.try_clone().unwrap(), Arc::clone(&shown));
        std::thread::spawn(move || {
            let mut buffer = [0; 4096];
            while let Ok(length @ 1..) = reader.read(&mut buffer) {
                all.lock().unwrap().extend(&buffer[..length]);
            }
        });
        Self { near, far, shown, program }
    }

    fn text(&self) -> String {
        String::from_utf8_lossy(&self.shown.lock().unwrap()).into()
    }

    fn await_text(&self, text: &str) {
        eventually(text, || self.text().contains(text));
    }

    /// What it printed once it had given the screen back.
    fn finish(&mut self, last_words: &str) -> String {
        eventually("the program ends", || self.program.try_wait().unwrap().is_some());
        eventually(last_words, || self.text().rsplit(LEAVE).next().unwrap().contains(last_words));
        let text = self.text();
        assert_eq!((text.matches(ENTER).count(), text.matches(LEAVE).count()), (1, 1));
        let after = text.split_once(LEAVE).unwrap().1;
        assert!(after.starts_with(SHOW_CURSOR) && self.program.wait().unwrap().success(), "{after}");
        after.to_owned()
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        let _ = self.program.kill().and_then(|()| self.program.wait());
    }
}

fn size(columns: u16, rows: u16) -> Winsize {
    Winsize { ws_row: rows, ws_col: columns, ws_xpixel: 0, ws_ypixel: 0 }
}

#[test]
fn it_draws_follows_a_resize_and_leaves_the_terminal_with_the_summary() {
    for program in BOTH {
        let mut terminal = Terminal::start(program, "--loopback -u -P 2 -t 60 --latency --live");
        let modes = |terminal: &Terminal| format!("{:?}", tcgetattr(&terminal.far).unwrap());
        let before = modes(&terminal);
        for word in ["sent", "received", "Loss", "median", "Outages", "Streams"] {
            terminal.await_text(word);
        }
        tcsetwinsize(&terminal.near, size(5, 3)).unwrap();
        tcsetwinsize(&terminal.near, size(120, 50)).unwrap();
        // The cursor goes to the new last row.
        terminal.await_text("\x1b[50;1H");
        std::io::Write::write_all(&mut terminal.near, b"\x03").unwrap();
        let summary = terminal.finish("[SUM]");
        assert!(summary.contains("onnect") && !summary.contains('─'), "{summary}");
        assert_eq!(modes(&terminal), before);
    }
}

#[test]
fn ctrl_z_gives_the_terminal_back_until_the_test_goes_on() {
    let mut terminal = Terminal::start(RINGPERF, "--loopback -b 5M -t 60 --live");
    terminal.await_text("sent");
    std::io::Write::write_all(&mut terminal.near, b"\x1a").unwrap();
    let id = terminal.program.id();
    let state = || std::fs::read_to_string(format!("/proc/{id}/status")).unwrap();
    eventually("it stops", || state().contains("(stopped)"));
    eventually("the screen is given back", || terminal.text().ends_with(&format!("{LEAVE}{SHOW_CURSOR}")));
    terminal.shown.lock().unwrap().clear();
    let process = rustix::process::Pid::from_child(&terminal.program);
    rustix::process::kill_process(process, rustix::process::Signal::CONT).unwrap();
    terminal.await_text("sent");
    std::io::Write::write_all(&mut terminal.near, b"\x03").unwrap();
    terminal.finish("bits/sec");
}

#[test]
fn a_test_that_runs_its_time_prints_its_verdicts_afterwards() {
    Terminal::start(RINGPERF, "--loopback -b 5M -t 0.6 --repeat 2 --assert rate>=1 --live")
        .finish("PASS rate");
}

#[test]
fn without_a_terminal_it_is_an_error() {
    run(RINGPERF, "--loopback --live").exited(2).complained("needs a terminal");
}
