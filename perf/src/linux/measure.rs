//! One run of one contender.

use std::path::Path;
use std::time::{Duration, Instant};

use ringperf_testbed::{Host, Output, Pair, Process, Ticks};
use serde_json::Value;

use super::capture::Capture;
use super::contender::{Contender, Family, PORT};
use super::samples::Sample;
use super::works::{Kind, STARTUP, Work};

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

/// ringperf pins itself. The others get the cores that it takes.
fn start(host: &Host, program: &Path, arguments: &str, core: Option<usize>) -> Process {
    let pins_itself: bool = program.file_name().is_some_and(|name| name == "ringperf" || name == "ringperf3");
    let mut command =
        host.command(if core.is_none() || pins_itself { program } else { Path::new("taskset") });
    if let Some(core) = core.filter(|_| !pins_itself) {
        command.args(["-c", &core.to_string()]).arg(program);
    }
    command.args(arguments.split_whitespace());
    Process::start(command)
}

fn read_figures(contender: &Contender, client: &Output, server: &Process, sample: &mut Sample) {
    let last_line =
        || server.await_output("the receiver's figures", |said| said.stdout.ends_with('\n')).stdout;
    let number =
        |text: Option<&str>| text.and_then(|text| text.trim().parse::<f64>().ok()).unwrap_or(f64::NAN);
    match contender.family {
        Family::Iperf2 => sample.bits_a_second = number(last_line().split(',').nth(8)),
        Family::Ceiling(..) => sample.bits_a_second = number(Some(&last_line())),
        _ => {
            let document: Value = serde_json::from_str(&client.stdout).unwrap_or_default();
            let figure = |sum: &str, key: &str| {
                document["end"][sum][key].as_f64().filter(|_| client.code == Some(0)).unwrap_or(f64::NAN)
            };
            (sample.bits_a_second, sample.loss_percent) =
                (figure("sum_received", "bits_per_second"), figure("sum_received", "lost_percent"));
            sample.reported_seconds = figure("sum_sent", "seconds").max(figure("sum_received", "seconds"));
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
    let length: Duration = contender.length_of(work);
    let cores: &[usize] = ringperf_engine::host::cores();
    let (server_arguments, client_arguments) = contender.arguments(work);
    let server: Process = start(&pair.server, &contender.server, &server_arguments, cores.last().copied());
    pair.server.await_port(PORT);
    let capture: Option<Capture> = (work.kind == Kind::Gaps).then(|| Capture::start(&pair.server));
    let (began, server_cpu_before) = (Instant::now(), cpu_seconds(&server));
    let ticks: Ticks = Ticks::now();
    let client: Process = start(&pair.client, &contender.client, &client_arguments, cores.first().copied());
    let client_peak: f64 = watch(&client, length + Duration::from_secs(20));
    sample.seconds = began.elapsed().as_secs_f64();
    sample.stolen = ticks.stolen_since();
    sample.cpu = [cpu_seconds(&client), cpu_seconds(&server) - server_cpu_before]
        .map(|seconds| seconds / length.as_secs_f64());
    sample.megabytes = [client_peak, peak_megabytes(&server)];
    let output: Output = client.kill();
    if output.code == Some(0) {
        read_figures(contender, &output, &server, &mut sample);
    } else {
        eprintln!("a run is left out: {:.400}", output.to_string());
        return Sample::NONE;
    }
    if let Some((capture, rate)) = capture.zip(work.bits_a_second) {
        sample.gap_error_micros = capture.gap_errors(work.datagram.unwrap_or(0) as f64 * 8.0 / rate as f64);
    }
    sample
}
