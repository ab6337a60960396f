//! The gaps between datagrams, as tcpdump saw them on the receiver's link.

use ringperf_testbed::{Host, Pair, Process};

use super::commands::PORT;
use super::samples::quantile;

const FILE_HEADER: usize = 24;
const RECORD_HEADER: usize = 16;
/// Datagrams at each end that are left out: the stream's start, and the repeats of its last one.
const TRIM: usize = 20;

pub struct Capture {
    tcpdump: Process,
    file: tempfile::NamedTempFile,
}

impl Capture {
    pub fn start(host: &Host) -> Self {
        let file = tempfile::NamedTempFile::new().expect("a temporary file");
        let core: usize = ringperf_engine::host::cores().last().copied().unwrap_or(0);
        let arguments: String = format!(
            "-c {core} tcpdump -Z root -n -i {} -s 48 -B 65536 --nano -w - udp dst port {PORT} and greater 1000",
            Pair::DEVICE
        );
        let mut command = host.command("taskset");
        command.args(arguments.split(' '));
        let tcpdump: Process =
            Process::start_writing_to(command, file.reopen().expect("a temporary file").into());
        tcpdump.await_text("listening on");
        Self { tcpdump, file }
    }

    /// The median and the 99th percentile of each gap's distance from `ideal` seconds, in microseconds.
    pub fn gap_errors(self, ideal: f64) -> [f64; 2] {
        // The kernel hands over its last, partly filled block within a second.
        std::thread::sleep(std::time::Duration::from_millis(1100));
        self.tcpdump.signal("INT");
        self.tcpdump.finish();
        let bytes: Vec<u8> = std::fs::read(self.file.path()).unwrap_or_default();
        let (mut rest, mut arrivals): (&[u8], Vec<u64>) =
            (bytes.get(FILE_HEADER..).unwrap_or_default(), Vec::new());
        while let Some(header) = rest.first_chunk::<RECORD_HEADER>() {
            let word = |index: usize| u64::from(u32::from_ne_bytes(header.as_chunks().0[index]));
            arrivals.push(word(0) * 1_000_000_000 + word(1));
            rest = rest.get(RECORD_HEADER + word(2) as usize..).unwrap_or_default();
        }
        let steady: &[u64] = arrivals.get(TRIM..arrivals.len().saturating_sub(TRIM)).unwrap_or_default();
        let errors =
            steady.windows(2).map(|pair| (pair[1].abs_diff(pair[0]) as f64 / 1e3 - ideal * 1e6).abs());
        [0.5, 0.99].map(|share| quantile(errors.clone(), share))
    }
}
