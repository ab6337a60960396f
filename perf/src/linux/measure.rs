//! One run of one contender.

use std::time::{Duration, Instant};

use ringperf_testbed::{Host, Output, Pair, Process, Ticks};
use serde_json::Value;

use super::capture::Capture;
use super::commands::{self, CommandLine, PORT};
use super::contender::{Contender, Family};
use super::links;
use super::neighbours::Neighbourhood;
use super::samples::Sample;
use super::works::{Flag, Kind, Neighbours, STARTUP, Work};

const WATCH_PERIOD: Duration = Duration::from_millis(100);

/// The CPU time of a process that runs, or that has ended and is not reaped yet.
pub fn cpu_seconds(process: &Process) -> f64 {
    let (mut clock, mut time) = (0, libc::timespec { tv_sec: 0, tv_nsec: 0 });
    // SAFETY: each call fills the one value that it is given.
    let known: bool = unsafe {
        libc::clock_getcpuclockid(process.id() as libc::pid_t, &raw mut clock) == 0
            && libc::clock_gettime(clock, &raw mut time) == 0
    };
    if known { time.tv_sec as f64 + time.tv_nsec as f64 / 1e9 } else { f64::NAN }
}

fn peak_megabytes(process: &Process) -> f64 {
    process.status("VmHWM").map_or(f64::NAN, |kibibytes| kibibytes as f64 * 1024.0 / 1e6)
}

/// Waits for a process to end without reaping it, and returns its peak memory.
fn watch(process: &Process, limit: Duration) -> f64 {
    // SAFETY: the call takes plain numbers.
    let descriptor: i32 = unsafe { libc::syscall(libc::SYS_pidfd_open, process.id(), 0) } as i32;
    let (mut ended, mut peak, began) =
        (libc::pollfd { fd: descriptor, events: libc::POLLIN, revents: 0 }, f64::NAN, Instant::now());
    // SAFETY: the pointer is to one `pollfd`.
    while unsafe { libc::poll(&raw mut ended, 1, WATCH_PERIOD.as_millis() as i32) } == 0
        && began.elapsed() < limit
    {
        peak = peak.max(peak_megabytes(process));
    }
    // SAFETY: this function opened the descriptor.
    unsafe { libc::close(descriptor) };
    peak
}

/// The bytes and the packets that a host's link has sent.
fn sent_by(host: &Host) -> [f64; 2] {
    let devices: String = std::fs::read_to_string(format!("/proc/{}/net/dev", host.id())).unwrap_or_default();
    let counts: &str = devices.split_once(&format!("{}:", Pair::DEVICE)).unwrap_or_default().1;
    [8, 9].map(|place| {
        counts.split_whitespace().nth(place).and_then(|count| count.parse().ok()).unwrap_or(f64::NAN)
    })
}

fn start(host: &Host, (program, arguments): CommandLine, core: Option<usize>) -> Process {
    let mut command = if core.is_some() { host.command("taskset") } else { host.command(&program) };
    if let Some(core) = core {
        command.args(["-c", &core.to_string()]).arg(program);
    }
    command.args(arguments.split_whitespace());
    Process::start(command)
}

fn read_figures(contender: &Contender, work: &Work, client: &Output, server: &Process, sample: &mut Sample) {
    let last_line =
        || server.await_output("the receiver's figures", |said| said.stdout.ends_with('\n')).stdout;
    let number =
        |text: Option<&str>| text.and_then(|text| text.trim().parse::<f64>().ok()).unwrap_or(f64::NAN);
    let after =
        |label: &str| number(client.stdout.split_once(label).and_then(|(_, rest)| rest.lines().next()));
    let both_ways: bool = work.kind == Kind::Flagged(Flag::BothWays);
    match contender.family {
        Family::Iperf2 => sample.bits_a_second = number(last_line().split(',').nth(8)),
        Family::Ceiling(..) => sample.bits_a_second = number(Some(&last_line())),
        Family::Sockperf => sample.median_micros = after("percentile 50.000 ="),
        Family::Neper if matches!(work.kind, Kind::Requests(_)) => {
            sample.requests_a_second = after("\nthroughput=")
        }
        Family::Neper => {
            sample.bits_a_second =
                after("remote_throughput=") + if both_ways { after("local_throughput=") } else { 0.0 }
        }
        _ => {
            let document: Value = serde_json::from_str(&client.stdout).unwrap_or_default();
            let figure = |path: &str| document.pointer(path).and_then(Value::as_f64).unwrap_or(f64::NAN);
            let back: f64 =
                if both_ways { figure("/end/sum_received_bidir_reverse/bits_per_second") } else { 0.0 };
            sample.bits_a_second = figure("/end/sum_received/bits_per_second") + back;
            sample.sent_bits_a_second = figure("/end/sum_sent/bits_per_second");
            sample.loss_percent = figure("/end/sum_received/lost_percent");
            sample.requests_a_second = figure("/ringperf/requests/per_second");
            sample.median_micros = figure("/ringperf/requests/p50_us");
            sample.most_on_a_queue = figure("/ringperf/streams_per_receive_queue/0");
        }
    }
}

pub fn once(pair: &Pair, work: &Work, contender: &Contender) -> Sample {
    let mut sample: Sample = Sample::NONE;
    if work.kind == Kind::Startup {
        let began: Instant = Instant::now();
        Host::LOCAL.run(&contender.client, STARTUP).succeeded();
        return Sample { seconds: began.elapsed().as_secs_f64(), ..sample };
    }
    if work.kind == Kind::HalfRate {
        let highest: f64 = once(pair, &Work { kind: Kind::Flat, ..work.clone() }, contender).rate();
        let bits_a_second: Option<u64> = Some(highest as u64 / 2);
        return once(pair, &Work { kind: Kind::Paced, bits_a_second, ..work.clone() }, contender);
    }
    let length: Duration = work.length;
    let shares_cores: bool =
        work.kind == Kind::ManyStreams || work.streams >= 100 || work.neighbours != Neighbours::None;
    let [client_core, server_core] = links::cores().map(|core| (!shares_cores).then_some(core));
    let [server_command, client_command]: [CommandLine; 2] = commands::of(contender, work);
    let server: Process = start(&pair.server, server_command, server_core);
    pair.server.await_port(PORT);
    let capture: Option<Capture> = (work.kind == Kind::Gaps).then(|| Capture::start(&pair.server));
    let neighbourhood: Neighbourhood = Neighbourhood::start(work.neighbours);
    let sent_before: [f64; 2] = sent_by(&pair.client);
    let (began, server_cpu_before) = (Instant::now(), cpu_seconds(&server));
    let ticks: Ticks = Ticks::now();
    let client: Process = neighbourhood
        .start_under_quota(&pair.client, &client_command)
        .unwrap_or_else(|| start(&pair.client, client_command, client_core));
    let client_peak: f64 = watch(&client, length + Duration::from_secs(20));
    sample.seconds = began.elapsed().as_secs_f64();
    sample.stolen = ticks.stolen_since();
    let cores: f64 = ringperf_engine::host::cores().len() as f64;
    sample.busy_cores = (cores * sample.seconds - ticks.idle_seconds_since()) / length.as_secs_f64();
    sample.cpu = [cpu_seconds(&client), cpu_seconds(&server) - server_cpu_before]
        .map(|seconds| seconds / length.as_secs_f64());
    sample.megabytes = [client_peak, peak_megabytes(&server)];
    let sent: [f64; 2] = sent_by(&pair.client);
    sample.packet_bytes = (sent[0] - sent_before[0]) / (sent[1] - sent_before[1]);
    let output: Output = client.kill();
    if output.code == Some(0) {
        read_figures(contender, work, &output, &server, &mut sample);
    } else {
        eprintln!("a run is left out: {:.400}", output.to_string());
        return Sample::NONE;
    }
    if let Some((capture, rate)) = capture.zip(work.bits_a_second) {
        sample.gap_error_micros = capture.gap_errors(work.datagram.unwrap_or(0) as f64 * 8.0 / rate as f64);
    }
    sample
}
