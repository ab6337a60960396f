//! `--report-as`, against what each version of iperf printed at both ends.

use super::shape::{data, difference};
use crate::support::*;

/// A capture has a block for each test: `## CLIENT'S FLAGS ; SERVER'S FLAGS`, the client's output, `#S`, and the
/// server's. The client `EMPTY` only connects and closes.
fn prints_as_captured(version: &str) {
    let captured = data(&format!("report-{version}.txt"));
    let report_as = if version == "default" { String::new() } else { format!("--report-as {version}") };
    // The default report has ringperf's own lines below iperf's, which the capture leaves out.
    let report = |output: &Output| match output.stdout.split_once("engine: ") {
        Some((table, _)) if version == "default" => table.to_owned(),
        _ => output.stdout.clone(),
    };
    let check = |block: &str| {
        let (flags, outputs) = block.split_once('\n').unwrap();
        let ((client_flags, server_flags), (sent, served)) =
            (flags.split_once(';').unwrap(), outputs.split_once("#S\n").unwrap());
        let server = Server::start(RINGPERF, &format!("{report_as} {server_flags}"));
        if client_flags.trim() == "EMPTY" {
            drop(std::net::TcpStream::connect(("127.0.0.1", server.port)).unwrap());
            server.process.await_output(served, |output| difference(served, &output.stdout, flags).is_none());
            return;
        }
        let client_flags = client_flags.replace("PORT", &free_port().to_string());
        let client = server.client(RINGPERF, &format!("{report_as} {client_flags}")).succeeded();
        assert_eq!(difference(sent, &report(&client), flags), None, "{client}");
        server.process.await_output(served, |output| difference(served, &report(output), flags).is_none());
    };
    let blocks: Vec<&str> = captured.split("##").skip(1).collect();
    assert!(blocks.len() >= 6);
    for some in blocks.chunks(4) {
        std::thread::scope(|scope| some.iter().for_each(|block| drop(scope.spawn(|| check(block)))));
    }
}

#[test]
fn iperf_2_0_5() {
    prints_as_captured("2.0.5");
}

#[test]
fn iperf_2_0_13() {
    prints_as_captured("2.0.13");
}

#[test]
fn iperf_2_1() {
    prints_as_captured("2.1");
}

#[test]
fn iperf_2_2() {
    prints_as_captured("2.2");
}

#[test]
fn the_default_is_as_released() {
    prints_as_captured("default");
}

#[test]
fn each_version_has_the_figures_in_their_columns() {
    for version in ["2.0.5", "2.0.13", "2.1", "2.2"] {
        let server = Server::start(RINGPERF, &format!("--report-as {version} -u -y C"));
        let client = server.client(RINGPERF, &format!("--report-as {version} -u -b 5m -n 14700")).succeeded();
        assert_eq!(losses(&client.printed("14.4 KBytes").printed("Sent 10 datagrams")), [(0, 10)]);
        let served = server.process.await_output("a row", |output| output.stdout.ends_with('\n')).stdout;
        let row: Vec<&str> = served.split(',').collect();
        let server_port = if version.starts_with("2.0") { row[2] } else { row[4] };
        assert_eq!((server_port, row[7], row[10], row[11]), (&*server.port.to_string(), "14700", "0", "10"));
    }
}
