//! ringperf under the names `iperf` and `iperf3`, as the programs that drive those see it.

#[cfg(target_os = "linux")]
mod comparison;
mod options;
#[cfg(target_os = "linux")]
mod reports;
#[cfg(target_os = "linux")]
mod shape;

use crate::support::*;

/// A folder with the links.
fn links() -> Scratch {
    let scratch = Scratch::new();
    for name in ["iperf", "iperf2", "iperf3"] {
        std::os::unix::fs::symlink(RINGPERF, scratch.path(name)).unwrap();
    }
    scratch
}

#[track_caller]
fn quiet(output: Output) -> Output {
    assert_eq!(output.stderr, "", "{output}");
    output.succeeded()
}

#[test]
fn there_is_no_advice_where_iperf_says_nothing() {
    let links = links();
    // No host reaches this rate, so ringperf has advice for it.
    let flags = "--loopback -u -m -b 900g -t 0.2";
    run(RINGPERF, flags).succeeded().complained("not reached").complained("no effect");
    quiet(run(RINGPERF, &format!("{flags} -y C -f m")));
    for name in ["iperf", "iperf2"] {
        let output = quiet(run(&links.path(name), &format!("{flags} -e -f b")));
        assert!(output.stdout.lines().last().unwrap().contains("bits/sec"), "{output}");
    }
    quiet(run(&links.path("iperf3"), "--loopback -u -N -b 900g -t 0.2 extra"));
}

#[test]
#[cfg(target_os = "linux")]
#[ignore = "needs script"]
fn a_terminal_gets_only_the_csv_row() {
    let links = links();
    let line = format!("{} --loopback -y C -t 1.5 -b 1m", links.path("iperf"));
    let shown = Host::LOCAL.shell(&format!("TERM=xterm script -qec '{line}' /dev/null </dev/null"));
    assert!(
        shown.lines().count() == 1 && shown.split(',').count() == 9 && !shown.contains('\x1b'),
        "{shown:?}"
    );
}

#[test]
fn the_version_line_starts_as_the_real_one() {
    let (links, own) = (links(), env!("CARGO_PKG_VERSION"));
    let first_line =
        |name: &str| quiet(run(&links.path(name), "--version")).stdout.lines().next().unwrap().to_owned();
    assert_eq!(first_line("iperf3"), format!("iperf 3.21 (ringperf {own})"));
    assert_eq!(first_line("iperf"), format!("iperf version 2.2.1 (ringperf {own}) pthreads"));
    run(RINGPERF, "-v").succeeded().printed(&format!("ringperf version {own}"));
    run(RINGPERF, "-v --report-as 2.2").succeeded().printed("iperf version 2.2.1 (4 Nov 2024) pthreads");
    let mut command = Host::LOCAL.command(links.path("iperf"));
    command.env("RINGPERF_REPORT_AS", "2.0.5").arg("-v");
    Process::start(command).finish().exited(1).complained("iperf version 2.0.5 (08 Jul 2010) pthreads");
}

#[test]
fn values_have_the_real_programs_meaning() {
    let links = links();
    for program in [RINGPERF3, &links.path("iperf3")] {
        let result = json(run(program, "--loopback -J -t 0.1s -b 10Mbit -w 64KB").succeeded());
        let paths = ["start.target_bitrate", "start.sock_bufsize", "start.test_start.duration"];
        assert_eq!(paths.map(|path| number(&result, path)), [1e7, 65_536.0, 0.1]);
    }
    let cases = [
        (RINGPERF, "-b 10M", 10_000_000),
        (RINGPERF, "-b 10Mb", 10 << 20),
        (RINGPERF, "-b 100MB", 100 << 20),
        (&links.path("iperf"), "-b 10M", 10 << 20),
        (&links.path("iperf"), "-b 10m", 10_000_000),
        (&links.path("iperf"), "-b 10M --report-as 2.0.5", 10_000_000),
    ];
    for (program, flags, rate) in cases {
        let result = json(run(program, &format!("--loopback -J -n 1K {flags}")).succeeded());
        assert_eq!(count(&result, "start.target_bitrate"), rate, "{program} {flags}");
    }
    run(RINGPERF, "--loopback -n 1K -b 100MB").complained("104857600 bits a second");
}

#[test]
fn an_unknown_flag_is_only_a_warning_to_iperf() {
    let links = links();
    run(&links.path("iperf"), "--loopback -n 1K --no-such=1 -q")
        .succeeded()
        .complained("'--no-such'")
        .complained("'-q'");
    run(&links.path("iperf"), "--loopback -n soon").exited(1).complained("iperf: error:");
    run(&links.path("iperf3"), "--loopback --no-such").exited(1).complained("iperf3: parameter error");
}

#[test]
fn a_one_off_server_listens_once() {
    let links = links();
    let server = Server::start(&links.path("iperf3"), "-1");
    quiet(server.client(&links.path("iperf3"), "-n 1M"));
    let served = quiet(server.process.finish());
    assert_eq!(served.stdout.matches("Server listening").count(), 1, "{served}");
}

#[test]
fn a_daemon_has_the_name_that_it_was_started_by() {
    struct Daemon(String);
    impl Drop for Daemon {
        fn drop(&mut self) {
            Host::LOCAL.shell(&format!("kill {}", self.0));
        }
    }
    let links = links();
    for (name, said, end) in [("iperf", "Running Iperf Server as a daemon\n", "\n"), ("iperf3", "", "")] {
        let (folder, pid_file) = (links.path(""), links.path("pid"));
        let mut command = Host::LOCAL.command(name);
        command.env("PATH", folder).args([
            "-s",
            "-D",
            "--pidfile",
            &pid_file,
            "-p",
            &free_port().to_string(),
        ]);
        let started = Process::start(command).finish().succeeded();
        let written = std::fs::read_to_string(&pid_file).unwrap();
        let daemon = Daemon(written.trim().to_owned());
        assert_eq!((&*started.stderr, written), (said, format!("{}{end}", daemon.0)));
        if cfg!(target_os = "linux") {
            assert_eq!(std::fs::read_to_string(format!("/proc/{}/comm", daemon.0)).unwrap().trim(), name);
        }
        drop(daemon);
        eventually("the pid file goes", || !std::path::Path::new(&pid_file).exists());
    }
}

#[test]
fn iperf3_says_that_a_signal_ended_it() {
    let links = links();
    let server = Server::start(&links.path("iperf3"), "");
    let client = server.start_client(&links.path("iperf3"), "-t inf -b 1M -i 0.1");
    client.await_text("bits/sec");
    for (process, role) in [(client, "client"), (server.process, "server")] {
        process.signal("TERM");
        process.finish().succeeded().complained(&format!("iperf3: interrupt - the {role} has terminated"));
    }
}
