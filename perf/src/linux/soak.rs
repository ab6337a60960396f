//! Loads one real server, on the loopback, and checks its figures and its resources.

use std::net::TcpStream;
use std::path::Path;
use std::time::{Duration, Instant};

use ringperf_engine::{
    BitRate, ByteCount, Cancel, Client, Direction, Length, Protocol, Rate, TestPlan, Transport,
};
use ringperf_testbed::{Host, Process};

use super::Failure;
use super::measure::cpu_seconds;

const CLIENTS: u64 = 200;
const SILENT: usize = 1000;
const DATAGRAM: u64 = 1000;
const BATCHES: u64 = 4;
/// What a batch of tests may add to the memory without counting as growth.
const MEMORY_SLACK_KIB: u64 = 512;

/// Test number `index`: each kind in turn, and each with an amount of its own, so that a mix-up would show.
fn plan(port: u16, index: u64, amount: u64, rate: Rate) -> TestPlan {
    let mut plan: TestPlan =
        TestPlan::new(if index & 1 == 0 { Protocol::Classic } else { Protocol::Iperf3 }, "127.0.0.1");
    plan.transport = if index & 2 == 0 { Transport::Tcp } else { Transport::Udp };
    plan.direction = if index & 12 == 12 { Direction::Reverse } else { Direction::Forward };
    (plan.port, plan.rate, plan.block_size) = (port, Some(rate), Some(ByteCount(DATAGRAM)));
    plan.length = Length::Bytes(ByteCount((amount + index % CLIENTS) * DATAGRAM));
    plan
}

/// Runs a test, and checks that the receiver got exactly its amount.
fn check(plan: TestPlan) -> Result<(), String> {
    let name: String =
        format!("{:?} {:?} {:?} {:?}", plan.protocol, plan.transport, plan.direction, plan.length);
    let length: Length = plan.length;
    let report = Client::new(plan)
        .and_then(|client| client.run(&Cancel::new(), |_| {}))
        .map_err(|error| format!("{name}: {error}"))?;
    let received = report.directions.first().and_then(|direction| direction.receiver.as_ref());
    let figures = received.map(|figures| {
        (Length::Bytes(figures.bytes), figures.datagrams.map_or(0, |counts| counts.lost + counts.duplicates))
    });
    if report.failure.is_none() && figures == Some((length, 0)) {
        Ok(())
    } else {
        Err(format!("{name}: got {figures:?}, {:?}", report.failure))
    }
}

fn verdict(what: &str, errors: &[String]) -> bool {
    println!("{} {what}", if errors.is_empty() { "PASS" } else { "FAIL" });
    errors.iter().take(5).for_each(|error| println!("     {error}"));
    errors.is_empty()
}

/// Threads, descriptors and resident KiB, once they have stopped changing.
fn resources(server: &Process) -> (u64, usize, u64) {
    let read =
        || (server.status("Threads").unwrap_or(0), server.descriptors(), server.status("VmRSS").unwrap_or(0));
    let mut last = read();
    for _ in 0..30 {
        std::thread::sleep(Duration::from_millis(300));
        if std::mem::replace(&mut last, read()) == last {
            break;
        }
    }
    last
}

/// A leak shows in most batches. The allocator takes megabytes at once, when a further arena keeps a read buffer.
fn leaks(resident_kib: &[u64]) -> bool {
    let grown: usize = resident_kib.windows(2).filter(|pair| pair[1] > pair[0] + MEMORY_SLACK_KIB).count();
    grown as u64 > BATCHES / 2
}

fn in_a_row(server: &Process, port: u16, count: u64) -> bool {
    let run = |count: u64| {
        (0..count).filter_map(|index| check(plan(port, index, 2, Rate::Unlimited)).err()).collect::<Vec<_>>()
    };
    let (mut errors, before) = (run(CLIENTS), resources(server));
    let (mut after, mut resident) = (before, vec![before.2]);
    for _ in 0..BATCHES {
        errors.extend(run(count / BATCHES));
        after = resources(server);
        resident.push(after.2);
    }
    errors.extend(
        (after.0 > before.0 || after.1 > before.1 || leaks(&resident))
            .then(|| format!("the server grew; its KiB after each batch: {resident:?}")),
    );
    verdict(
        &format!(
            "{count} short tests in a row; threads, descriptors and KiB went from {before:?} to {after:?}"
        ),
        &errors,
    )
}

fn at_once(port: u16) -> bool {
    let clients: Vec<_> = (0..CLIENTS)
        .map(|index| {
            std::thread::spawn(move || check(plan(port, index, 300, Rate::Bits(BitRate(1_000_000)))))
        })
        .collect();
    let errors: Vec<String> = clients
        .into_iter()
        .filter_map(|client| client.join().unwrap_or(Err("a client panicked".into())).err())
        .collect();
    verdict(&format!("{CLIENTS} mixed clients at once, each with its own figures"), &errors)
}

fn among_silent(server: &Process, port: u16) -> Result<bool, Failure> {
    let timed = || {
        let began: Instant = Instant::now();
        (check(plan(port, 1, 2, Rate::Unlimited)).err(), began.elapsed())
    };
    let (threads_before, (_, alone)) = (resources(server).0, timed());
    let silent: Vec<TcpStream> =
        (0..SILENT).map(|_| TcpStream::connect(("127.0.0.1", port))).collect::<Result<_, _>>()?;
    let (threads, (error, crowded)) = (resources(server).0, timed());
    // A client that waited for them would take the ten seconds of their handshake.
    let problems = [
        error,
        (threads > threads_before).then(|| "they cost threads".into()),
        (crowded > Duration::from_secs(3)).then(|| "it waited".into()),
    ];
    Ok(verdict(
        &format!(
            "a test took {crowded:.1?} beside {} silent connections, and {alone:.1?} alone",
            silent.len()
        ),
        &problems.into_iter().flatten().collect::<Vec<_>>(),
    ))
}

fn when_idle(server: &Process) -> bool {
    resources(server);
    let before: f64 = cpu_seconds(server);
    std::thread::sleep(Duration::from_secs(3));
    let used: f64 = cpu_seconds(server) - before;
    verdict(
        &format!("an idle server used {:.2} ms of CPU in 3 s", used * 1e3),
        &Vec::from_iter((used > 0.01).then(|| "that is not idle".to_owned())),
    )
}

pub fn run(ringperf: &Path, short: bool) -> Result<bool, Failure> {
    let mut limit = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
    // SAFETY: both calls take one live `rlimit`.
    unsafe {
        libc::getrlimit(libc::RLIMIT_NOFILE, &raw mut limit);
        libc::setrlimit(libc::RLIMIT_NOFILE, &libc::rlimit { rlim_cur: limit.rlim_max, ..limit });
    }
    let port: u16 = std::net::TcpListener::bind("127.0.0.1:0")?.local_addr()?.port();
    let server: Process = Host::LOCAL.start(ringperf, &format!("-s --any -B 127.0.0.1 -p {port}"));
    server.await_text("UDP port");
    let passed: [bool; 4] = [
        in_a_row(&server, port, if short { 1000 } else { 10_000 }),
        at_once(port),
        among_silent(&server, port)?,
        when_idle(&server),
    ];
    Ok(passed == [true; 4])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn steady_growth_is_a_leak_and_one_step_is_not() {
        assert!(leaks(&[15_000, 15_600, 16_200, 16_800, 17_400]));
        assert!(!leaks(&[15_464, 15_500, 19_900, 19_950, 19_972]));
    }
}
