//! Where the words go. A write that fails is remembered, and never panics.

use std::fs::File;
use std::io::{self, BufWriter, IsTerminal, Write};
use std::path::PathBuf;

use ringperf_engine::{Cancel, Event, printable};

use crate::failure::{Failure, Status};
use crate::hidden;
use crate::live::LiveView;
use crate::program::Program;

/// Past this much output, the live view gives way to it.
const MOST_HELD: usize = 8 << 20;

/// Writes a line to standard error. If that fails, there is nowhere left to say so.
pub fn complain(line: &str) {
    let _ = io::stderr().write_all(format!("{line}\n").as_bytes());
}

/// Writes a command's whole output.
pub fn print(text: &str) -> Result<Status, Failure> {
    let mut stdout = io::stdout();
    let written = stdout.write_all(text.as_bytes()).and_then(|()| stdout.flush());
    written
        .map(|()| Status::Success)
        .map_err(|cause| Failure::other(format_args!("cannot write the output: {cause}")))
}

/// A file that takes the report in place of standard output.
#[derive(Clone, Debug)]
pub struct LogFile {
    pub path: PathBuf,
    pub append: bool,
}

pub struct Console {
    program: Program,
    log: Option<File>,
    /// The log's name, unless it is a pipe or a device.
    log_path: Option<PathBuf>,
    /// Whether standard error goes to the log, as a daemon's does.
    logs_errors: bool,
    /// A `strftime` format to start each line with.
    timestamps: Option<String>,
    shows_progress: bool,
    /// Whether its notes and errors have `--hide-ips`.
    pub hides_addresses: bool,
    live: Option<LiveView>,
    /// What waits for the live view to give the terminal back.
    held: Vec<u8>,
    /// The first report that could not be written.
    failure: Option<Failure>,
}

/// It never fails, since the console keeps a failure to write for the exit status.
struct Pieces<'a>(&'a mut Console);

impl Write for Pieces<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.write(bytes);
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn format_time(time: &jiff::ZonedDateTime, format: &str) -> Result<String, jiff::Error> {
    let config =
        jiff::fmt::strtime::Config::new().custom(jiff::fmt::strtime::PosixCustom::new()).lenient(true);
    jiff::fmt::strtime::BrokenDownTime::from(time).to_string_with_config(&config, format)
}

/// The local time in a `strftime` format.
pub fn format_now(format: &str) -> Result<String, jiff::Error> {
    format_time(&jiff::ZonedDateTime::now(), format)
}

pub fn format_utc_now(format: &str) -> Result<String, jiff::Error> {
    format_time(&jiff::ZonedDateTime::now().with_time_zone(jiff::tz::TimeZone::UTC), format)
}

impl Console {
    pub fn open(
        program: Program,
        log: Option<&LogFile>,
        timestamps: Option<String>,
    ) -> Result<Self, Failure> {
        let open = |log: &LogFile| {
            let opened = File::options()
                .create(true)
                .write(true)
                .append(log.append)
                .truncate(!log.append)
                .open(&log.path);
            opened.map_err(|cause| Failure::file("write", &log.path, &cause))
        };
        Ok(Self {
            program,
            log: log.map(open).transpose()?,
            log_path: log.map(|log| log.path.clone()).filter(|path| path.is_file()),
            logs_errors: false,
            timestamps,
            shows_progress: false,
            hides_addresses: false,
            live: None,
            held: Vec::new(),
            failure: None,
        })
    }

    /// In a daemon, leaves the terminal.
    pub fn report_ready(&mut self) -> Result<(), Failure> {
        self.logs_errors = crate::sys::is_daemon();
        crate::sys::report_ready(self.log.as_ref())
    }

    /// The log may have been moved away, to be rotated. The old file serves for as long as no new one can be opened.
    fn reopen_log(&mut self) {
        let Some(path) = &self.log_path else { return };
        if let Ok(file) = File::options().create(true).append(true).open(path) {
            if self.logs_errors {
                crate::sys::send_errors_to(&file);
            }
            self.log = Some(file);
        }
    }

    pub fn has_terminal() -> bool {
        io::stderr().is_terminal() && std::env::var_os("TERM").is_none_or(|term| term != "dumb")
    }

    /// Fails unless `--live` has a terminal to draw on.
    pub fn check_live() -> Result<(), Failure> {
        let advice = "--live needs a terminal on standard error; leave it out, or use -i 1 or --json-stream";
        if Self::has_terminal() { Ok(()) } else { Err(Failure::usage(advice)) }
    }

    /// Gives the terminal to the live view, until [`Console::end_live`].
    pub fn start_live(&mut self, cancel: &Cancel) -> Result<(), Failure> {
        let failed = |cause| Failure::other(format_args!("cannot start the live view: {cause}"));
        self.live = Some(LiveView::open(cancel).map_err(failed)?);
        Ok(())
    }

    /// Shows an event in the live view, if there is one.
    pub fn watch(&self, event: &Event) {
        if let Some(view) = &self.live {
            view.watch(event);
        }
    }

    /// Whether the report would go where the live view is.
    pub fn holds_report(&self) -> bool {
        self.live.is_some() && self.log.is_none() && io::stdout().is_terminal()
    }

    fn hold(&mut self, bytes: &[u8]) {
        self.held.extend(bytes);
        if self.held.len() > MOST_HELD {
            self.end_live();
        }
    }

    /// Takes the terminal back, and prints what was meant for it meanwhile.
    pub fn end_live(&mut self) {
        self.live = None;
        let _ = io::stderr().write_all(&std::mem::take(&mut self.held));
    }

    fn without_addresses(&self, line: &str) -> String {
        if self.hides_addresses { hidden::in_text(line) } else { line.to_owned() }
    }

    fn complain(&mut self, line: &str) {
        let line = &self.without_addresses(line);
        if self.live.is_some() { self.hold(format!("{line}\n").as_bytes()) } else { complain(line) }
    }

    /// Writes lines of a text report.
    pub fn report(&mut self, text: &str) {
        match self.timestamps.as_deref().filter(|_| !text.is_empty()).map(format_now) {
            Some(Ok(now)) => {
                self.data(&text.lines().map(|line| format!("{now}{line}\n")).collect::<String>())
            }
            _ => self.data(text),
        }
    }

    /// Writes output that must stay as it is, such as JSON.
    pub fn data(&mut self, text: &str) {
        if !text.is_empty() {
            self.reopen_log();
            self.write(text.as_bytes());
        }
    }

    /// Takes one document in pieces, so that a long one is never in memory whole. All of them go to the same file.
    pub fn document(&mut self) -> impl Write {
        self.reopen_log();
        BufWriter::with_capacity(256 << 10, Pieces(self))
    }

    fn write(&mut self, bytes: &[u8]) {
        if self.holds_report() {
            return self.hold(bytes);
        }
        self.clear_progress();
        let written = match &mut self.log {
            Some(file) => file.write_all(bytes),
            None => io::stdout().write_all(bytes).and_then(|()| io::stdout().flush()),
        };
        if let Err(cause) = written {
            self.lose_output(format_args!("cannot write the report: {cause}"));
        }
    }

    /// Records that part of the report is missing, and says so once.
    pub fn lose_output(&mut self, why: impl std::fmt::Display) {
        if self.failure.is_none() {
            let line = self.failure.insert(Failure::other(why)).line(self.program);
            self.complain(&line);
        }
    }

    /// Writes one line beside the report.
    pub fn note(&mut self, line: &str) {
        if self.logs_errors {
            self.reopen_log();
        }
        self.clear_progress();
        self.complain(&format!("{}: {}", self.program.name, printable(line)));
    }

    /// Writes an error, to the log too, since its reader wants to know why a report is missing.
    pub fn error(&mut self, failure: &Failure) {
        self.clear_progress();
        let line = self.without_addresses(&failure.line(self.program));
        if self.log.is_some() {
            self.report(&format!("{line}\n"));
        }
        if self.log.is_none() || !crate::sys::is_daemon() {
            self.complain(&line);
        }
    }

    pub fn progress(&mut self, line: &str) {
        if let Some(view) = &self.live {
            return view.set_status(line);
        }
        self.shows_progress = true;
        let _ = write!(io::stderr(), "\r{line:.78}\x1b[K");
    }

    pub fn clear_progress(&mut self) {
        if std::mem::take(&mut self.shows_progress) {
            let _ = write!(io::stderr(), "\r\x1b[K");
        }
    }

    /// `status`, unless something could not be written.
    pub fn close(mut self, status: Status) -> Status {
        self.clear_progress();
        if self.failure.is_some() { Status::Failed } else { status }
    }
}
