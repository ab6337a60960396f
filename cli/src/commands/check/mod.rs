//! `check`: runs the trials that `gate::check` plans, and reports what they show.

mod charts;
mod observe;
mod options;
mod page;
mod plans;
mod progress;
mod runner;
mod screen;

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::SystemTime;

use clap::ArgMatches;
use ringperf_engine::{Cancel, Client, Protocol, TestPlan};

use crate::console::Console;
use crate::failure::{Failure, Status};
use crate::gate::check::diagnose;
use crate::gate::check::history::{History, Terms};
use crate::report::json;
use crate::results::check::{Check, End, Kind, Start};
use crate::results::{self, SaveFile};
use crate::{Dialect, sys};
use progress::Progress;
use runner::Runner;

pub use options::command;

/// The start of a plain test's command line. `ringperf3` reaches a plain `ringperf -s` with UDP too.
fn client_command(route: &TestPlan, peer: SocketAddr) -> String {
    let quoted = |word: &str| shlex::try_quote(word).map(String::from).unwrap_or_default();
    let mut command = format!("ringperf3 -c {} -p {}", peer.ip(), peer.port());
    if let Some(address) = &route.local.host {
        command += &format!(" -B {}", quoted(address));
    }
    if let Some(device) = &route.local.device {
        command += &format!(" --bind-dev {}", quoted(device));
    }
    command
}

fn save(file: &SaveFile, check: &Check, console: &mut Console) -> Result<(), Failure> {
    match &check.error {
        None => return file.write(check),
        Some(_) if check.is_interrupted() => console.note(&results::save_interrupted(file, check)?),
        Some(_) => {
            console.note("nothing was saved, as the check is incomplete; an earlier file is unchanged")
        }
    }
    Ok(())
}

/// With `-J`, also a check that never began prints a document.
fn not_begun(failure: Failure, is_json: bool, console: &mut Console) -> Result<Status, Failure> {
    if is_json {
        console.data(&json::pretty(&Check { error: Some(failure.message()), ..Check::default() }));
    }
    Err(failure)
}

pub fn run(matches: &ArgMatches, dialect: Dialect) -> Result<Status, Failure> {
    let terms = options::terms(matches);
    if !terms.wants(&Kind::ALL) {
        return Err(Failure::usage("--skip leaves nothing to check"));
    }
    let [page_path, save_path] = ["output", "save"].map(|name| matches.get_one::<PathBuf>(name));
    if page_path.is_some() && page_path == save_path {
        return Err(Failure::usage("-o and --save name the same file; give each its own"));
    }
    let is_live = matches.get_flag("live");
    if is_live {
        Console::check_live()?;
    }
    let page_file = page_path.map(|path| SaveFile::check(path)).transpose()?;
    let save_file = save_path.map(|path| SaveFile::check(path)).transpose()?;
    let is_json = matches.get_flag("json");
    let mut console = Console::open(dialect.into(), None, None)?;
    sys::make_room_for_descriptors();
    let cancel = Cancel::new();
    sys::cancel_on_signal(&cancel, None::<fn()>)?;

    // Every trial goes to one address, whatever else the name has.
    let mut route = options::route(matches, dialect);
    let peer = match Client::new(route.clone()).and_then(|client| client.peer()) {
        Ok(peer) => peer,
        Err(error) => return not_begun(Failure::engine(&error, dialect), is_json, &mut console),
    };
    let name = std::mem::replace(&mut route.host, peer.ip().to_string());
    route.protocol = Protocol::Iperf3;

    let started = SystemTime::now();
    let mut history = History { terms: Terms { ipv6: peer.is_ipv6(), ..terms }, records: Vec::new() };
    let mut runner = Runner::new(&route, &cancel, dialect);
    if is_live {
        console.start_live(&cancel)?;
    }
    let ran = runner.run(&mut history, &mut Progress::new(&mut console));
    console.end_live();
    console.clear_progress();
    let Some([client, server]) = runner.ends else {
        return not_begun(ran.err().unwrap_or(Failure::other("no test could be run")), is_json, &mut console);
    };

    let mut check = diagnose(&history, &client_command(&route, peer));
    check.error = ran.err().map(|failure| failure.message()).or(check.error);
    check.start = Start {
        version: concat!("ringperf ", env!("CARGO_PKG_VERSION")).to_owned(),
        time: json::http_time(started),
        seconds: history.elapsed().as_millis() as f64 / 1e3,
        client,
        server: End { name, ..server },
        port: peer.port(),
        rate_bits_per_second: history.terms.rate.map(|rate| rate.0),
        cap_bits_per_second: history.terms.cap.map(|cap| cap.0),
    };
    console.data(&if is_json { json::pretty(&check) } else { screen::render(&check) });
    let paged = page_file.map(|file| file.write(&page::render(&check, &history)?));
    let saved = save_file.map(|file| save(&file, &check, &mut console));
    paged.transpose()?;
    saved.transpose()?;
    match check.error {
        Some(error) => Err(Failure::other(format_args!("the check is incomplete: {error}"))),
        None => Ok(console.close(if check.findings.is_empty() { Status::Success } else { Status::Missed })),
    }
}
