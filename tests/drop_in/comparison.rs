//! Seeded command lines, run through the real programs and through ringperf under their names. Each runs against
//! a server of its own kind, inside a network namespace.
//!
//! `RINGPERF_TEST_IPERF` and `RINGPERF_TEST_IPERF3` name other real programs than those on the path:
//! iperf 2.1 or 2.2, and iperf3 3.12 or 3.21.
//! `RINGPERF_TEST_SEED` chooses other command lines.

use std::sync::Mutex;
use std::sync::atomic::{AtomicU16, Ordering};
use std::time::{Duration, Instant};

use regex_lite::Regex;

use super::shape::{self, data, rows};
use crate::support::*;

const AT_A_TIME: usize = 32;
/// Real iperf sometimes hangs.
const TIME_LIMIT: Duration = Duration::from_secs(8);
/// Real iperf 2's threads race, so that lines go missing. ringperf runs once, and must match one of these runs.
const REAL_RUNS: usize = 4;

#[derive(Default)]
struct Case {
    client: String,
    server: String,
}

struct Bench {
    host: Host,
    next_port: AtomicU16,
    /// The value of `RINGPERF_REPORT_AS`.
    generation: &'static str,
}

/// The client's output, unless the server refused its command line, and the server's.
type Outcome = (Option<Output>, Output);

/// A table has groups that start with `[PERCENT]`: so many command lines get one of the group's rows. A row is
/// `CLIENT'S FLAGS ; SERVER'S FLAGS`, and with `tcp:` or `udp:` before it is only for that transport.
fn generate(table: &str, random: &mut fastrand::Rng) -> Case {
    let mut case = Case::default();
    for (percent, group) in table.split('[').filter_map(|group| group.split_once(']')) {
        let (own, other) = if case.client.contains(" -u") { ("udp:", "tcp:") } else { ("tcp:", "udp:") };
        let rows: Vec<&str> =
            group.lines().filter(|row| !row.is_empty() && !row.starts_with(other)).collect();
        let row = rows[random.usize(..rows.len())].trim_start_matches(own);
        if random.u32(..100) < percent.parse().unwrap() {
            let (client, server) = row.split_once(';').unwrap_or((row, ""));
            case.client.extend(client.split_whitespace().flat_map(|word| [" ", word]));
            case.server.extend(server.split_whitespace().flat_map(|word| [" ", word]));
        }
    }
    case
}

fn wait_until(limit: Duration, mut holds: impl FnMut() -> bool) -> bool {
    let began = Instant::now();
    while began.elapsed() < limit {
        std::thread::sleep(Duration::from_millis(30));
        if holds() {
            return true;
        }
    }
    false
}

fn finish(mut process: Process) -> Output {
    if wait_until(TIME_LIMIT, || !process.is_running()) { process.finish() } else { process.kill() }
}

impl Bench {
    fn start(&self, program: &str, flags: &str, port: u16) -> Process {
        let flags = format!("-p {port} {}", flags.replace("PORT", &(port + 1).to_string()));
        let mut command = self.host.command(program);
        command.env("RINGPERF_REPORT_AS", self.generation).args(flags.split_whitespace());
        Process::start(command)
    }

    fn run(&self, program: &str, case: &Case) -> Outcome {
        // Parallel streams take the ports after that of --cport.
        let port = self.next_port.fetch_add(8, Ordering::Relaxed);
        let mut server = self.start(program, &format!("-s{}", case.server), port);
        let has_port = |table: &str| {
            let sockets = std::fs::read_to_string(format!("/proc/{}/net/{table}", self.host.id()));
            sockets.is_ok_and(|sockets| sockets.contains(&format!(":{port:04X} ")))
        };
        let tables = if case.server.contains(" -u") { ["udp", "udp6"] } else { ["tcp6", "tcp"] };
        wait_until(TIME_LIMIT, || !server.is_running() || tables.into_iter().any(has_port));
        if !server.is_running() {
            return (None, server.finish());
        }
        let client = finish(self.start(program, &format!("-c 127.0.0.1{}", case.client), port));
        // An iperf3 server ends by itself. An iperf 2 server prints its totals a little after the client.
        let is_one_off = program.contains("iperf3") && client.code == Some(0);
        let limit = if is_one_off { TIME_LIMIT } else { Duration::from_millis(400) };
        if !wait_until(limit, || !server.is_running()) {
            server.signal("TERM");
        }
        (Some(client), finish(server))
    }
}

/// Each way in which the two differ: its name, as `meant.txt` has it, and the details.
fn differences(case: &Case, real: &Outcome, own: &Outcome) -> Vec<(String, String)> {
    let ends = match (&real.0, &own.0) {
        (Some(real), Some(own)) if real.code != Some(0) || own.code != Some(0) => vec![("client", real, own)],
        (Some(real_client), Some(own_client)) => {
            vec![("client", real_client, own_client), ("server", &real.1, &own.1)]
        }
        (None, None) => vec![("server", &real.1, &own.1)],
        _ => return vec![("acceptance".into(), format!("  real: {}\n  ours: {}\n", real.1, own.1))],
    };
    let mut found = Vec::new();
    for (end, real, own) in ends {
        let both = format!(
            "  real: {:?} {:.300?}\n  ours: {:?} {:.300?}\n",
            real.code, real.stderr, own.code, own.stderr
        );
        if real.code != own.code {
            found.push((if real.code == Some(0) { "refused" } else { "accepted" }.to_owned(), both));
        } else if real.stderr.is_empty() != own.stderr.is_empty() {
            found.push((format!("{end}-{}", if own.stderr.is_empty() { "silent" } else { "warns" }), both));
        }
        // What follows a refusal is help, in each program's own words.
        if real.code == Some(0) && own.code == Some(0) {
            let flags = format!("{} {}", case.client, case.server);
            found.extend(
                shape::difference(&real.stdout, &own.stdout, &flags)
                    .map(|lines| (format!("{end}-stdout"), lines)),
            );
        }
    }
    found
}

fn compare(name: &str, table: &str, count: usize) {
    let real = std::env::var(format!("RINGPERF_TEST_{}", name.to_uppercase())).unwrap_or(name.to_owned());
    let printed = run(&real, "-v");
    let version = Regex::new(r"\d+(\.\d+)+")
        .unwrap()
        .find(&(printed.stdout + &printed.stderr))
        .unwrap()
        .as_str()
        .to_owned();
    let generation = ["2.1", "2.2"].into_iter().find(|start| version.starts_with(start));
    let bench =
        Bench { host: Host::isolated(), next_port: 2000.into(), generation: generation.unwrap_or_default() };
    let (links, table, meant) = (super::links(), data(table), data("meant.txt"));
    let is_match = |pattern: &str, text: &str| Regex::new(pattern).unwrap().is_match(text);
    let meant: Vec<Vec<&str>> =
        rows(&meant).filter(|row| is_match(&format!("^({})", row[0]), &version)).collect();

    let seed = std::env::var("RINGPERF_TEST_SEED").map_or(5001, |seed| seed.parse().unwrap());
    let mut random = fastrand::Rng::with_seed(seed);
    let cases = Mutex::new((0..count).map(|_| generate(&table, &mut random)).collect::<Vec<_>>());
    let (failures, excused) = (Mutex::new(Vec::new()), AtomicU16::new(0));
    let check = |case: Case| {
        let line = format!("{} ;{} ", case.client, case.server);
        let applying = meant.iter().filter(|row| is_match(row[1], &line));
        let excuses: Vec<&str> = applying.flat_map(|row| row[2].split(' ')).collect();
        if excuses.contains(&"all") {
            excused.fetch_add(1, Ordering::Relaxed);
            return;
        }
        let (own, mut found) = (bench.run(&links.path(name), &case), Vec::new());
        for _ in 0..REAL_RUNS {
            found = differences(&case, &bench.run(&real, &case), &own);
            found.retain(|(kind, _)| !excuses.contains(&kind.as_str()));
            if found.is_empty() {
                return;
            }
        }
        let details: String = found.iter().map(|(kind, details)| format!(" {kind}\n{details}")).collect();
        failures.lock().unwrap().push(format!("{name}{line}\n{details}"));
    };
    let next = || cases.lock().unwrap().pop();
    std::thread::scope(|scope| {
        (0..AT_A_TIME).for_each(|_| drop(scope.spawn(|| std::iter::from_fn(next).for_each(check))));
    });
    let failures = failures.into_inner().unwrap();
    println!("{version}: {count} command lines, {} not run", excused.into_inner());
    assert!(
        failures.is_empty(),
        "{} of {count} differ from {version}:\n{}",
        failures.len(),
        failures.concat()
    );
}

#[test]
#[ignore = "needs iperf and network namespaces"]
fn it_agrees_with_iperf() {
    compare("iperf", "iperf2.txt", 200);
}

#[test]
#[ignore = "needs iperf3 and network namespaces"]
fn it_agrees_with_iperf3() {
    compare("iperf3", "iperf3.txt", 200);
}

#[test]
fn every_difference_that_is_meant_is_in_the_manual() {
    let (page, meant, masks) =
        (include_str!("../../docs/compatibility.md"), data("meant.txt"), data("masks.txt"));
    let of_masks = rows(&masks).filter_map(|row| row.get(2).copied());
    for words in rows(&meant).map(|row| row[3]).chain(of_masks).filter(|words| *words != "-") {
        assert!(page.lines().any(|line| line.starts_with('|') && line.contains(words)), "{words}");
    }
}
