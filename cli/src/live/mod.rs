//! `--live`: draws in the terminal what the client knows so far.

mod draw;
mod picture;

use std::io::{self, BufWriter};
use std::sync::mpsc::{self, RecvTimeoutError, SyncSender};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use ratatui::Terminal;
use ratatui::backend::CrosstermBackend;
use ratatui::crossterm::terminal::{EnterAlternateScreen, LeaveAlternateScreen};
use ratatui::crossterm::{cursor, execute};
use ringperf_engine::{Cancel, Event};

use crate::sys::Suspension;
pub use picture::WINDOW;
use picture::{Picture, Update};

/// The length of an interval, where the user names none.
pub const INTERVAL: Duration = Duration::from_millis(250);
const FRAME: Duration = Duration::from_millis(200);
/// A second signal ends the process, so the terminal is given back this soon after the first.
const LOOK: Duration = Duration::from_millis(20);
/// Updates that may wait for a terminal that does not keep up. Later ones are not drawn.
const BACKLOG: usize = 4096;

/// Has the terminal's second screen until it is dropped. It draws on a thread of its own, and never waits for that.
pub struct LiveView {
    updates: Option<SyncSender<Update>>,
    thread: Option<JoinHandle<()>>,
}

/// Gives the terminal back, however the drawing ends. Its modes are never changed, so Ctrl-C stays a signal.
struct SecondScreen;

impl SecondScreen {
    fn enter() -> io::Result<Self> {
        execute!(io::stderr(), EnterAlternateScreen, cursor::Hide).map(|()| Self)
    }
}

impl Drop for SecondScreen {
    fn drop(&mut self) {
        // A terminal that cannot be written to has nothing to restore.
        let _ = execute!(io::stderr(), LeaveAlternateScreen, cursor::Show);
    }
}

fn show(updates: &mpsc::Receiver<Update>, cancel: &Cancel) -> io::Result<()> {
    let suspension = Suspension::hold()?;
    let open = || {
        let screen = SecondScreen::enter()?;
        Terminal::new(CrosstermBackend::new(BufWriter::new(io::stderr()))).map(|terminal| (terminal, screen))
    };
    let mut shown = Some(open()?);
    let (began, mut picture) = (Instant::now(), Picture::default());
    let mut next_frame = began;
    while !cancel.is_cancelled() {
        match updates.recv_timeout(LOOK) {
            Ok(update) => picture.take(update, began.elapsed()),
            Err(RecvTimeoutError::Timeout) => {}
            Err(RecvTimeoutError::Disconnected) => break,
        }
        suspension.serve(|| shown = None)?;
        if shown.is_none() && !suspension.is_in_background() {
            shown = Some(open()?);
        }
        if let Some((terminal, _)) = shown.as_mut().filter(|_| Instant::now() >= next_frame) {
            terminal.draw(|frame| draw::draw(frame, &picture))?;
            next_frame = Instant::now() + FRAME;
        }
    }
    Ok(())
}

impl LiveView {
    pub fn open(cancel: &Cancel) -> io::Result<Self> {
        let ((sender, updates), cancel) = (mpsc::sync_channel(BACKLOG), cancel.clone());
        // The test and its summary go on without a terminal that has failed.
        let thread =
            std::thread::Builder::new().name("live".into()).spawn(move || drop(show(&updates, &cancel)))?;
        Ok(Self { updates: Some(sender), thread: Some(thread) })
    }

    fn send(&self, update: Update) {
        if let Some(updates) = &self.updates {
            let _ = updates.try_send(update);
        }
    }

    pub fn set_status(&self, line: &str) {
        self.send(Update::Status(line.to_owned()));
    }

    pub fn watch(&self, event: &Event) {
        if let Some(update) = Update::of(event) {
            self.send(update);
        }
    }
}

impl Drop for LiveView {
    fn drop(&mut self) {
        self.updates = None;
        let _ = self.thread.take().map(JoinHandle::join);
    }
}
