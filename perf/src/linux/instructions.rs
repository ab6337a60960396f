//! Counts the instructions that a 64-byte frame takes, on the igb driver in an emulated machine.
//!
//! There each instruction takes 1 ns, so the machine's busy time is their number. Cache misses and the card are left out.

use std::path::Path;
use std::time::{Duration, Instant};

use ringperf_testbed::{Driver, Guest, Host, Pair, Process};
use serde_json::Value;

use super::Failure;

/// The idle time comes in steps of 10 ms.
const WINDOW: Duration = Duration::from_millis(250);
/// The frames that are sent before the window opens, so that a program's start is left out.
const WARM_UP: u64 = 20_000;
/// The last byte of a MAC address that no card has, and of the server's.
const NOBODY: u8 = 9;
const SERVER: u8 = 2;

/// Boots the machine, and runs [`count`] in it.
pub fn run(ringperf: &Path) -> Result<bool, Failure> {
    let quoted = |path: &Path| format!("'{}'", path.display().to_string().replace('\'', r"'\''"));
    let own: String = quoted(&std::env::current_exe()?);
    let (met, output) = Guest::COUNTING.execute(&format!("{own} count-instructions {}", quoted(ringperf)));
    print!("{output}");
    Ok(met)
}

/// The frames that the host's card has sent.
fn frames_sent(host: &Host) -> u64 {
    let table: String = std::fs::read_to_string(format!("/proc/{}/net/dev", host.id())).unwrap_or_default();
    let row = table.lines().find_map(|line| line.trim().strip_prefix(Pair::DEVICE)?.strip_prefix(':'));
    row.and_then(|row| row.split_whitespace().nth(9)?.parse().ok()).expect("the card's counters")
}

fn idle_seconds() -> f64 {
    let uptime: String = std::fs::read_to_string("/proc/uptime").unwrap_or_default();
    uptime.split_whitespace().nth(1).and_then(|idle| idle.parse().ok()).expect("the idle time")
}

/// The whole machine's instructions for each frame that the client's card sends, once `sender` is under way.
fn per_frame(pair: &Pair, sender: &mut Process) -> f64 {
    let mut before: u64 = frames_sent(&pair.client);
    let mut sent: u64 = 0;
    while sent < WARM_UP {
        assert!(sender.is_running(), "{}", sender.output());
        std::thread::sleep(Duration::from_millis(20));
        // A restart of the link may reset the count.
        let now: u64 = frames_sent(&pair.client);
        sent += now.saturating_sub(std::mem::replace(&mut before, now));
    }
    let (began, idle, frames) = (Instant::now(), idle_seconds(), frames_sent(&pair.client));
    std::thread::sleep(WINDOW);
    let busy: f64 = began.elapsed().as_secs_f64() - (idle_seconds() - idle);
    busy * 1e9 / (frames_sent(&pair.client) - frames) as f64
}

/// Waits for the link after a program has been detached, and sets where the client's frames go.
fn lead_to(pair: &Pair, mac: u8) {
    pair.on_both("until ip link show link0 | grep -q 'LOWER_UP.*state UP'; do sleep 0.5; done");
    pair.client
        .shell(&format!("ip neighbour replace {} lladdr 02:00:00:00:00:{mac:02x} dev link0", Pair::SERVER));
}

fn sender_alone(pair: &Pair, program: &Path, arguments: &str) -> f64 {
    lead_to(pair, NOBODY);
    per_frame(pair, &mut pair.client.start(program, arguments))
}

/// `settings` are pktgen's own. It spins while the ring is full, so its count is an upper bound.
fn pktgen(pair: &Pair, settings: &str) -> f64 {
    lead_to(pair, NOBODY);
    pair.client.shell(&format!(
        "/run/modprobe pktgen; cd /proc/net/pktgen
         echo rem_device_all > kpktgend_0; echo add_device link0 > kpktgend_0
         for setting in 'count 0' 'pkt_size 60' 'dst {}' 'dst_mac 02:00:00:00:00:{NOBODY:02x}' {settings}; do
             echo $setting > link0
         done",
        Pair::SERVER
    ));
    let mut start = pair.client.command("sh");
    start.args(["-c", "echo start > /proc/net/pktgen/pgctrl"]);
    let count: f64 = per_frame(pair, &mut Process::start(start));
    pair.client.shell("echo reset > /proc/net/pktgen/pgctrl");
    count
}

/// For each frame that the server counted.
fn both_ends(pair: &Pair, ringperf: &Path, flags: &str) -> f64 {
    lead_to(pair, SERVER);
    let server: Process = pair.server.start(ringperf, &format!("-s --any {flags}"));
    server.await_text("listening");
    let mut client: Process =
        pair.client.start(ringperf, &format!("-c {} -J -u -b 0 -l 18 -t 0.6 {flags}", Pair::SERVER));
    let per_sent: f64 = per_frame(pair, &mut client);
    let result: Value = serde_json::from_str(&client.finish().succeeded().stdout).expect("a result");
    let lost: f64 = result["end"]["sum_received"]["lost_percent"].as_f64().expect("the loss");
    println!(
        "With `{flags}` at both ends, {lost:.1}% of the frames were lost, and their cost falls on the others."
    );
    per_sent / (1.0 - lost / 100.0)
}

/// Runs in the machine. Prints the counts as Markdown, and says whether they meet the targets.
pub fn count(ringperf: &Path) -> Result<bool, Failure> {
    let (pair, own) = (Pair::cabled(Driver::Igb), std::env::current_exe()?);
    let flood = |flags: &str| {
        sender_alone(&pair, ringperf, &format!("-c {} -u -b 0 -l 18 -t 60 {flags}", Pair::SERVER))
    };
    let sockets: [f64; 2] = [flood("--backend auto"), both_ends(&pair, ringperf, "--backend auto")];
    let xdp: [f64; 2] = [flood("--backend xdp"), both_ends(&pair, ringperf, "--backend xdp")];
    let numbered: f64 = pktgen(&pair, "'clone_skb 0'");
    let repeated: f64 = pktgen(&pair, "'clone_skb 1000000' 'burst 32'");
    let bare_sender: f64 = sender_alone(&pair, &own, &format!("xdp-ceiling link0 --to {NOBODY}"));
    let counter: Process = pair.server.start(&own, "xdp-ceiling link0");
    counter.await_text("attached");
    lead_to(&pair, SERVER);
    let bare_both: f64 =
        per_frame(&pair, &mut pair.client.start(&own, &format!("xdp-ceiling link0 --to {SERVER}")));

    println!("\n| Instructions for a 64-byte frame | The sender | Both ends |\n|---|---|---|");
    println!("| ringperf, sockets | {:.0} | {:.0} |", sockets[0], sockets[1]);
    println!("| ringperf, `--backend xdp` | {:.0} | {:.0} |", xdp[0], xdp[1]);
    println!("| pktgen, numbered | up to {numbered:.0} | |");
    println!("| pktgen, bursts of one frame repeated | up to {repeated:.0} | |");
    println!("| The bare loops | {bare_sender:.0} | {bare_both:.0} |");
    let targets: [(&str, f64, f64); 4] = [
        ("The sender, over the sockets'", xdp[0] / sockets[0], 0.1),
        ("The sender, over pktgen's best", xdp[0] / numbered.min(repeated), 0.5),
        ("The sender, over the bare loop's", xdp[0] / bare_sender, 2.0),
        ("Both ends, over the sockets'", xdp[1] / sockets[1], 0.2),
    ];
    println!("\n| XDP | Ratio | At most | |\n|---|---|---|---|");
    for (name, ratio, most) in targets {
        println!("| {name} | {ratio:.3} | {most} | {} |", if ratio <= most { "met" } else { "MISSED" });
    }
    Ok(targets.iter().all(|(_, ratio, most)| ratio <= most))
}
