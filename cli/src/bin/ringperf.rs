//! The command with iperf 1.7's and 2's flags.

fn main() -> std::process::ExitCode {
    ringperf::main(ringperf::Dialect::Classic)
}
