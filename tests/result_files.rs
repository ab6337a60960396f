//! Saving, comparing and plotting results.

use crate::support::*;

/// Saved by the first release. It must open, whole, in every later one.
const SAVED_V1: &str = include_str!("data/saved-v1.json");
const IPERF3_RUN: &str = include_str!("data/iperf3-3.12.json");

/// Real iperf3's result, with its rates multiplied.
fn scaled(factor: f64) -> String {
    fn scale(value: &mut Value, factor: f64) {
        match value {
            Value::Object(members) => members.iter_mut().for_each(|(key, member)| match member.as_f64() {
                Some(figure) if key == "bits_per_second" || key == "bytes" => {
                    *member = (figure * factor).round().into()
                }
                _ => scale(member, factor),
            }),
            Value::Array(items) => items.iter_mut().for_each(|item| scale(item, factor)),
            _ => {}
        }
    }
    let mut result: Value = serde_json::from_str(IPERF3_RUN).unwrap();
    scale(&mut result, factor);
    format!("{result:#}\n")
}

#[test]
fn a_result_of_format_1_opens_whole() {
    let scratch = Scratch::new();
    let (saved, page) = (scratch.write("saved.json", SAVED_V1), scratch.path("page.html"));
    run(RINGPERF, &format!("compare {saved} {saved}"))
        .succeeded()
        .printed("9.996 Mbit/s")
        .printed("0.008 ms")
        .printed("0.431 ms")
        .printed("+/-1.063 ms");
    run(RINGPERF, &format!("plot {saved} -o {page}")).succeeded();
    assert!(std::fs::read_to_string(page).unwrap().contains("<svg"));
}

#[test]
fn what_is_saved_can_be_compared() {
    let scratch = Scratch::new();
    let save = |name: &str, flags: &str| {
        run(RINGPERF3, &format!("--loopback -t 0.2 {flags} --save {}", scratch.path(name))).succeeded();
        scratch.path(name)
    };
    let (tcp, udp) = (save("tcp.json", "-b 1M"), save("udp.json", "-u"));
    run(RINGPERF, &format!("compare {tcp} {tcp}")).succeeded();
    let refused = run(RINGPERF, &format!("compare {tcp} {udp}")).exited(2).complained("TCP against UDP");
    assert!(refused.stdout.is_empty(), "{refused}");
}

#[test]
fn a_regression_exits_3_in_every_format() {
    let scratch = Scratch::new();
    let runs = |factor: f64| [0.99, 1.0, 1.01, 1.0, 0.995].map(|noise| scaled(factor * noise)).concat();
    let files =
        format!("{} {}", scratch.write("base.json", runs(1.0)), scratch.write("new.json", runs(0.85)));
    run(RINGPERF, &format!("compare {files}")).exited(3).printed("-15.0%");
    run(RINGPERF, &format!("compare {files} --format markdown")).exited(3).printed("| rate |");
    run(RINGPERF, &format!("compare {files} --format junit")).exited(3).printed("<failure");
    run(RINGPERF, &format!("compare {files} --tolerance 20%")).succeeded();
}

#[test]
fn iperf3_files_are_read_as_people_keep_them() {
    let scratch = Scratch::new();
    let base = scratch.write("base.json", IPERF3_RUN);
    let crlf = IPERF3_RUN.replace('\n', "\r\n");
    let kept: [Vec<u8>; 4] = [
        format!("\u{feff}{crlf}").encode_utf16().flat_map(u16::to_le_bytes).collect(),
        format!("\u{feff}{crlf}").into(),
        format!("warning: UDP block size 1470 exceeds TCP MSS\n{IPERF3_RUN}").into(),
        IPERF3_RUN.repeat(3).into(),
    ];
    for bytes in kept {
        run(RINGPERF, &format!("compare {base} {}", scratch.write("new.json", bytes)))
            .succeeded()
            .printed("0.0%");
    }
    let failed = r#"{"start":{},"intervals":[],"end":{},"error":"unable to connect to server"}"#;
    for (text, reason) in
        [(&IPERF3_RUN[..IPERF3_RUN.len() / 2], "truncated"), (failed, "failed run"), ("", "no result")]
    {
        run(RINGPERF, &format!("compare {base} {}", scratch.write("new.json", text)))
            .exited(1)
            .complained(reason);
    }
}

#[test]
fn a_plot_is_self_contained_and_keeps_text_as_text() {
    let scratch = Scratch::new();
    let (saved, page) = (scratch.path("a&b.json"), scratch.path("page.html"));
    run(RINGPERF3, &format!("--loopback -t 0.4 -i 0.1 -b 1M -T <script>x --save {saved}")).succeeded();
    run(RINGPERF, &format!("plot {saved} {} -o {page}", scratch.write("real.json", IPERF3_RUN))).succeeded();
    let page = std::fs::read_to_string(page).unwrap();
    assert!(page.contains("a&amp;b") && !page.contains("<script") && !page.contains("src="));
}

#[test]
#[cfg(unix)]
fn what_is_too_large_or_endless_is_refused() {
    let scratch = Scratch::new();
    let (sparse, page) = (scratch.write("large.json", IPERF3_RUN), scratch.path("page.html"));
    std::fs::File::options().write(true).open(&sparse).unwrap().set_len((4 << 30) + 1).unwrap();
    run(RINGPERF, &format!("compare {sparse} {sparse}")).exited(1).complained("larger than 4 GiB");
    run(RINGPERF, &format!("plot /dev/zero -o {page}")).exited(1).complained("binary data");
    let mut pipeline = std::process::Command::new("sh");
    pipeline.args(["-c", r#"yes "$2" | "$0" plot /dev/stdin -o "$1""#, RINGPERF, &page, &"text ".repeat(99)]);
    Process::start(pipeline).finish().exited(1).complained("no part of a result");
}

#[test]
#[cfg(target_os = "linux")]
fn a_long_result_is_read_in_less_memory_than_its_size() {
    let scratch = Scratch::new();
    let (start, rest) = IPERF3_RUN.split_once("\"intervals\":\t[").unwrap();
    let (intervals, end) = rest.split_once("],\n\t\"end\"").unwrap();
    let long = format!("{start}\"intervals\":[{}],\"end\"{end}", vec![intervals; 12_000].join(","));
    let mut plot = Host::LOCAL.start(RINGPERF, &format!("plot /dev/stdin -o {}", scratch.path("page.html")));
    plot.feed(long.as_bytes());
    let peak = plot.status("VmHWM").unwrap() * 1024;
    plot.finish().succeeded();
    assert!(peak < long.len() as u64, "{peak} bytes held for {}", long.len());
}

#[test]
fn a_single_interval_is_a_line_from_its_start_to_its_end() {
    let scratch = Scratch::new();
    let mut result: Value = serde_json::from_str(IPERF3_RUN).unwrap();
    result["intervals"].as_array_mut().unwrap().truncate(1);
    let page = scratch.path("page.html");
    run(RINGPERF, &format!("plot {} -o {page}", scratch.write("one.json", result.to_string()))).succeeded();
    let page = std::fs::read_to_string(page).unwrap();
    let line = page.lines().find(|line| line.starts_with("<polyline") && line.contains("#0072B2")).unwrap();
    let points = line.split_once("points=\"").unwrap().1.split_whitespace();
    let across: Vec<u32> = points.filter_map(|point| point.split_once(',')?.0.parse().ok()).collect();
    assert!(matches!(across[..], [left, right] if right - left > 150), "{line}");
}

#[test]
#[cfg(target_os = "linux")]
fn a_server_holds_less_than_twice_the_document_that_it_prints() {
    let server = Server::start(RINGPERF3, "-J -i 0.01");
    let peak_after = |seconds: f64, tests: usize| {
        server.client(RINGPERF3, &format!("-R -P 16 -b 100K -l 1K -i 0 -t {seconds}")).succeeded();
        let output =
            server.process.await_output("a result", |output| output.stdout.matches("\n}\n").count() == tests);
        (server.process.status("VmHWM").unwrap() * 1024, output)
    };
    let ((short, _), (long, output)) = (peak_after(0.3, 1), peak_after(3.0, 2));
    assert!(at(&documents(&output)[1], "intervals").as_array().unwrap().len() > 1);
    // The allowance is for the threads' stacks and the allocator, which vary from test to test.
    let allowed = 2 * output.stdout.len() as u64 + (4 << 20);
    assert!(long.saturating_sub(short) < allowed, "{short} to {long} bytes, for {}", output.stdout.len());
}
