//! The command with iperf3's flags.

fn main() -> std::process::ExitCode {
    ringperf::main(ringperf::Dialect::Iperf3)
}
