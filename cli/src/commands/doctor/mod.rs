//! `doctor`: checks this host for line rate. It reads settings, and changes none.

mod checks;
mod xdp;

use std::collections::HashSet;

use clap::{Arg, ArgAction, ArgMatches, Command};
use ringperf_engine::{BackendKind, host, printable};

use crate::failure::{Failure, Status};
use crate::report::push_line;
use crate::{Dialect, console};
use checks::{Finding, Settings};

pub fn command() -> Command {
    Command::new("doctor")
        .about("Check this host for line rate, and print the command that fixes each finding; it changes nothing")
        .arg(Arg::new("HOST").help("Check only the interface that leads to this host; nothing is sent to it"))
.arg(Arg::new("strict").long("strict").action(ArgAction::SetTrue).help("Exit 3 if anything has a fix, or could not be checked"))
}

/// `/proc` and `/sys`.
struct Kernel;

impl Settings for Kernel {
    fn read(&self, path: &str) -> Option<String> {
        std::fs::read_to_string(path).ok().map(|text| text.trim().to_owned())
    }
}

pub fn run(matches: &ArgMatches, dialect: Dialect) -> Result<Status, Failure> {
    let peer = matches.get_one::<String>("HOST").map(String::as_str);
    let mut interfaces = host::interfaces(peer).map_err(|error| Failure::engine(&error, dialect))?;
    if interfaces.iter().any(|interface| !interface.loopback) {
        interfaces.retain(|interface| !interface.loopback);
    }
    let mut findings: Vec<Finding> = interfaces
        .iter()
        .flat_map(|interface| checks::interface(interface, host::cores(), &Kernel))
        .collect();
    let usable = host::check_backend(BackendKind::Xdp).map_err(|error| error.to_string());
    for interface in &interfaces {
        let cards =
            if interface.lower.is_empty() { std::slice::from_ref(interface) } else { &interface.lower };
        let finding =
            |card: &host::Interface| Some(xdp::finding(&card.name, host::xdp_support(&card.name)?, &usable));
        findings.extend(cards.iter().filter_map(finding));
    }
    findings.extend(checks::system(
        host::cores(),
        host::cpu_quota(),
        host::check_backend(BackendKind::Uring).map_err(|error| error.to_string()),
        &Kernel,
    ));
    // Several VLANs can lie on one card.
    let mut seen: HashSet<String> = HashSet::new();
    findings.retain(|finding| seen.insert(finding.subject.clone()));
    let mut out = String::new();
    for finding @ Finding { subject, found, fix } in &findings {
        let mark = if fix.is_some() {
            "FIX"
        } else if finding.is_unknown() {
            "--"
        } else {
            "ok"
        };
        push_line!(out, "{mark:4}{:22} {}", printable(subject), printable(found));
        fix.iter().for_each(|fix| push_line!(out, "{:27}{}", "", printable(fix)));
    }
    let count = findings.iter().filter(|finding| finding.fix.is_some()).count();
    let unknown = findings.iter().filter(|finding| finding.is_unknown()).count();
    let unchecked =
        if unknown > 0 { format!(", and {unknown} that could not be checked (--)") } else { String::new() };
    push_line!(
        out,
        "{count} finding(s) with a fix{unchecked}. The fixes take root, and last until the next boot. Nothing was changed."
    );
    let printed = console::print(&out)?;
    Ok(if matches.get_flag("strict") && count + unknown > 0 { Status::Missed } else { printed })
}
