//! Signals and daemons on Unix.

use std::ffi::OsStr;
use std::fs::File;
use std::io::{Read, Write};
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use ringperf_engine::Cancel;
use rustix::process::{Pid, Resource, Rlimit};
use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use super::stop;
use crate::failure::{Failure, Status};

/// Set in the process that runs in the background.
const DAEMON_MARK: &str = "RINGPERF_IS_DAEMON";
/// `timeout` signals both the process and its group, so a second signal this soon is the same request.
const ECHO: Duration = Duration::from_millis(250);
const HIGH_DESCRIPTOR: i32 = 4095;

pub fn arguments() -> Vec<std::ffi::OsString> {
    std::env::args_os().collect()
}

pub fn cancel_on_signal(
    cancel: &Cancel,
    clean_up: Option<impl Fn() + Send + 'static>,
) -> Result<(), Failure> {
    let failed = |cause| Failure::other(format_args!("cannot watch for signals: {cause}"));
    let (mut signals, cancel) = (Signals::new([SIGINT, SIGTERM]).map_err(failed)?, cancel.clone());
    let watch = move || {
        signals.forever().next();
        let wait_for_another = |limit: Duration| {
            let began = Instant::now();
            while began.elapsed() < limit && (signals.pending().count() == 0 || began.elapsed() < ECHO) {
                std::thread::sleep(Duration::from_millis(20));
            }
        };
        stop(&cancel, wait_for_another, clean_up)
    };
    std::thread::Builder::new().name("signals".into()).spawn(watch).map(drop).map_err(failed)
}

/// A thousand streams need more descriptors than the usual soft limit of 1,024 or 256. Call it before any thread
/// is started.
pub fn make_room_for_descriptors() {
    let Rlimit { current, maximum } = rustix::process::getrlimit(Resource::Nofile);
    // macOS refuses more than its own cap, which it does not tell.
    let wanted = [1 << 16, 10_240].map(|count: u64| count.min(maximum.unwrap_or(u64::MAX)));
    let raise = |&count: &u64| {
        current.is_none_or(|current| current >= count)
            || rustix::process::setrlimit(Resource::Nofile, Rlimit { current: Some(count), maximum }).is_ok()
    };
    wanted.iter().any(raise);
    // Once there are threads, Linux stalls for milliseconds each time that it doubles the table. It never shrinks it.
    drop(rustix::io::fcntl_dupfd_cloexec(std::io::stderr(), HIGH_DESCRIPTOR));
}

pub fn is_running(process: u32) -> bool {
    let id = i32::try_from(process).ok().and_then(Pid::from_raw);
    id.is_some_and(|id| rustix::process::test_kill_process(id) != Err(rustix::io::Errno::SRCH))
}

pub fn is_daemon() -> bool {
    std::env::var_os(DAEMON_MARK).is_some()
}

/// This executable, by the link that it was started through. A process is named after the path that it is started
/// by, and scripts stop a daemon by its name.
fn own_path(started_as: &OsStr) -> std::io::Result<PathBuf> {
    let executable = std::env::current_exe()?;
    let folders = std::env::var_os("PATH").unwrap_or_default();
    let mut candidates =
        std::env::split_paths(&folders).chain([".".into()]).map(|folder| folder.join(started_as));
    let real = executable.canonicalize().ok();
    Ok(candidates.find(|path| real.is_some() && path.canonicalize().ok() == real).unwrap_or(executable))
}

/// Runs this command again in the background, and waits until it listens or has failed. Until then it shares
/// this standard error, so its failure reaches the terminal.
pub fn start_daemon() -> Result<Status, Failure> {
    let failed = |cause| Failure::other(format_args!("cannot start the daemon: {cause}"));
    let mut arguments = std::env::args_os();
    let started_as = arguments.next().unwrap_or_default();
    let mut command = Command::new(own_path(&started_as).map_err(failed)?);
    command.arg0(started_as).args(arguments).env(DAEMON_MARK, "1");
    let mut daemon = command.stdin(Stdio::null()).stdout(Stdio::piped()).spawn().map_err(failed)?;
    let mut said = Vec::new();
    daemon
        .stdout
        .take()
        .into_iter()
        .try_for_each(|mut pipe| pipe.read_to_end(&mut said).map(drop))
        .map_err(failed)?;
    if said == [0] {
        return Ok(Status::Success);
    }
    crate::console::print(&String::from_utf8_lossy(&said))?;
    Ok(if daemon.wait().map_err(failed)?.code() == Some(Status::Usage as i32) {
        Status::Usage
    } else {
        Status::Failed
    })
}

/// In a daemon: leaves the terminal, and lets the command that started it return.
pub fn report_ready(log: Option<&File>) -> Result<(), Failure> {
    let detach = || {
        let nothing = File::options().write(true).open("/dev/null")?;
        rustix::process::setsid()?;
        rustix::stdio::dup2_stderr(log.unwrap_or(&nothing))?;
        std::io::stdout().write_all(&[0]).and_then(|()| std::io::stdout().flush())?;
        std::io::Result::Ok(rustix::stdio::dup2_stdout(&nothing)?)
    };
    if is_daemon() {
        detach().map_err(|cause| Failure::other(format_args!("cannot run in the background: {cause}")))
    } else {
        Ok(())
    }
}

/// Where this fails, errors go on to the earlier file.
pub fn send_errors_to(log: &File) {
    let _ = rustix::stdio::dup2_stderr(log);
}

pub fn run_server(serve: impl FnOnce(&Cancel) -> Result<Status, Failure>) -> Result<Status, Failure> {
    serve(&Cancel::new())
}

pub fn remove_service() -> Result<Status, Failure> {
    Err(Failure::usage("only Windows has a service to remove; stop a daemon by the id in its --pidfile"))
}
