//! Servers on free ports, and readers of what the commands print.

use std::net::{TcpListener, UdpSocket};
use std::path::Path;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::{Duration, Instant};

use ringperf_engine::BackendKind;
use ringperf_engine::host::check_backend;
pub use ringperf_testbed::{Host, Output, Process, assert_timing, undisturbed, until_on_time};
pub use serde_json::Value;

pub const RINGPERF: &str = env!("CARGO_BIN_EXE_ringperf");
pub const RINGPERF3: &str = env!("CARGO_BIN_EXE_ringperf3");
pub const BOTH: [&str; 2] = [RINGPERF, RINGPERF3];

pub fn run(program: &str, arguments: &str) -> Output {
    Host::LOCAL.run(program, arguments)
}

/// The backends that this build has. Only io_uring may be left out, and only if the system refuses it, as
/// containers often do.
pub fn backends() -> Vec<&'static str> {
    if cfg!(any(not(target_os = "linux"), feature = "portable")) {
        return vec!["poll"];
    }
    // Closing a ring later interrupts a system call of the thread that opened it.
    let probe = std::thread::spawn(|| check_backend(BackendKind::Uring));
    let refusal = probe.join().unwrap().err().inspect(|why| eprintln!("not tested: {why}"));
    let uring = refusal.is_none().then_some("uring");
    uring.into_iter().chain(["mmsg", "poll"]).collect()
}

/// A port that no other test gets, below those that systems hand out.
pub fn free_port() -> u16 {
    static TAKEN: AtomicU32 = AtomicU32::new(0);
    loop {
        let port = 20_000
            + ((std::process::id() % 12_000 * 1009 + TAKEN.fetch_add(1, Ordering::Relaxed)) % 12_000) as u16;
        // A socket opened here could live on in a child that another test is starting, so only look.
        let taken =
            std::net::TcpStream::connect_timeout(&([127, 0, 0, 1], port).into(), Duration::from_millis(20));
        if taken.is_err() {
            return port;
        }
    }
}

pub fn tcp_listener() -> (TcpListener, u16) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = listener.local_addr().unwrap().port();
    (listener, port)
}

pub fn udp_socket() -> UdpSocket {
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    socket.set_read_timeout(Some(Duration::from_secs(20))).unwrap();
    socket
}

#[track_caller]
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let began = Instant::now();
    while !holds() {
        assert!(began.elapsed() < Duration::from_secs(30), "never: {what}");
        std::thread::sleep(Duration::from_millis(5));
    }
}

/// A folder that goes with the test.
pub struct Scratch(tempfile::TempDir);

impl Scratch {
    pub fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    pub fn path(&self, name: &str) -> String {
        self.0.path().join(name).display().to_string()
    }

    pub fn write(&self, name: &str, bytes: impl AsRef<[u8]>) -> String {
        std::fs::write(self.path(name), bytes).unwrap();
        self.path(name)
    }
}

pub struct Server {
    pub process: Process,
    pub port: u16,
    scratch: Scratch,
}

impl Server {
    pub fn start(program: &str, arguments: &str) -> Self {
        Self::on(&Host::LOCAL, program, arguments)
    }

    pub fn on(host: &Host, program: &str, arguments: &str) -> Self {
        Self::launch(|own| host.start(program, &format!("{own} {arguments}")))
    }

    /// `start` gets the flags that make ringperf a server. Its pid file appears once it listens.
    pub fn launch(start: impl FnOnce(&str) -> Process) -> Self {
        let (port, scratch) = (free_port(), Scratch::new());
        let mut server = Self {
            process: start(&format!("-s -p {port} --pidfile {}", scratch.path("pid"))),
            port,
            scratch,
        };
        eventually("the server listens", || server.has_pid_file() || !server.process.is_running());
        assert!(server.has_pid_file(), "{}", server.process.finish());
        server
    }

    /// A server of real iperf or iperf3.
    pub fn real(program: &str, arguments: &str) -> Self {
        let port = free_port();
        let process = Host::LOCAL.start(program, &format!("-s -p {port} {arguments}"));
        Host::LOCAL.await_port(port);
        Self { process, port, scratch: Scratch::new() }
    }

    pub fn has_pid_file(&self) -> bool {
        Path::new(&self.scratch.path("pid")).exists()
    }

    pub fn start_client(&self, program: &str, arguments: &str) -> Process {
        Host::LOCAL.start(program, &format!("-c 127.0.0.1 -p {} {arguments}", self.port))
    }

    pub fn client(&self, program: &str, arguments: &str) -> Output {
        self.start_client(program, arguments).finish()
    }

    /// The first `count` results of a server that runs with `-J`.
    pub fn results(&self, count: usize) -> Vec<Value> {
        documents(&self.process.await_output("a result", |output| documents(output).len() >= count))
    }

    pub fn result(&self) -> Value {
        self.results(1).remove(0)
    }
}

pub fn documents(output: &Output) -> Vec<Value> {
    serde_json::Deserializer::from_str(&output.stdout).into_iter().map_while(Result::ok).collect()
}

/// Waits until a client with `--json-stream` has counted data. On a busy host its first intervals may be empty.
#[cfg(unix)]
pub fn await_traffic(client: &Process) {
    let has_data =
        |event: &Value| event["event"] == "interval" && event["data"]["sum"]["bytes"].as_u64() > Some(0);
    client.await_output("traffic", |output| documents(output).iter().any(has_data));
}

/// The data of the `end` event of `--json-stream`.
#[cfg(unix)]
#[track_caller]
pub fn end_event(output: &Output) -> Value {
    let end = documents(output).into_iter().find(|event| event["event"] == "end");
    end.unwrap_or_else(|| panic!("no end event in {output}"))["data"].take()
}

#[track_caller]
pub fn json(output: Output) -> Value {
    serde_json::from_str(&output.stdout).unwrap_or_else(|cause| panic!("{cause} in {output}"))
}

/// The value at a path such as `end.sum.bytes`.
#[track_caller]
pub fn at<'a>(document: &'a Value, path: &str) -> &'a Value {
    let found = document.pointer(&format!("/{}", path.replace('.', "/")));
    found.unwrap_or_else(|| panic!("no {path} in {document}"))
}

#[track_caller]
pub fn number(document: &Value, path: &str) -> f64 {
    at(document, path).as_f64().unwrap_or_else(|| panic!("{path} is no number in {document}"))
}

#[track_caller]
pub fn count(document: &Value, path: &str) -> u64 {
    number(document, path) as u64
}

/// Each `lost/total` in a text report.
pub fn losses(output: &Output) -> Vec<(u64, u64)> {
    let read = |line: &str| {
        let (lost, total) = line.split_once(" ms")?.1.split_once('(')?.0.split_once('/')?;
        Some((lost.trim().parse().ok()?, total.trim().parse().ok()?))
    };
    output.stdout.lines().filter_map(read).collect()
}

/// The lines of a text report that give a rate.
pub fn rate_lines(output: &Output) -> Vec<&str> {
    output.stdout.lines().filter(|line| line.contains("s/sec")).collect()
}
