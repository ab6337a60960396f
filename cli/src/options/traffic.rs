//! The meaning of the flags for requests, trip times and outages, which both dialects have.

use std::time::Duration;

use ringperf_engine::{Bounceback, TestPlan, Transport, Workload};

use super::ClientOptions;
use crate::console::Console;
use crate::failure::Failure;
use crate::flags::Args;
use crate::flags::values::{self, Allowed, integer, seconds, size};
use crate::live;
use crate::results::Metric;

const BOUNCEBACK_FLAGS: [&str; 5] = [
    "bounceback-period",
    "bounceback-hold",
    "bounceback-request",
    "bounceback-reply",
    "bounceback-no-quickack",
];

/// A flag's optional count, which is `usual` if it is left out.
pub fn count(usual: u32, least: u32) -> impl Fn(&str) -> Result<u32, Allowed> {
    move |text: &str| if text.is_empty() { Ok(usual) } else { integer(least..=u32::MAX)(text) }
}

/// The flag that gives the size of a block, where the dialect's own is `length`.
pub fn size_flag(args: &Args, length: &'static str) -> &'static str {
    args.last_of(&[length, "bounceback-request"]).filter(|_| args.has("bounceback")).unwrap_or(length)
}

fn requests(args: &Args, plan: &mut TestPlan) -> Result<(), Failure> {
    args.advise_unless(args.has("bounceback"), &BOUNCEBACK_FLAGS, "without --bounceback");
    if args.has("reconnect") && !args.has("bounceback") {
        return Err(Failure::usage("--reconnect opens a connection for each request; add --bounceback"));
    }
    let one_connection = plan.transport == Transport::Tcp && !args.has("reconnect");
    args.warn_unless(one_connection, &["bounceback-no-quickack"], "with -u or --reconnect");
    let mut bounce = Bounceback::default();
    if let Some(burst) = args.get("bounceback", count(bounce.burst, 1))? {
        (bounce.burst, bounce.quick_ack) = (burst, !args.has("bounceback-no-quickack"));
        bounce.period = args.get("bounceback-period", seconds)?.unwrap_or(bounce.period);
        bounce.hold = args.get("bounceback-hold", values::millis)?.unwrap_or_default();
        bounce.reply = args.get("bounceback-reply", size(64..=1 << 20))?;
        bounce.reconnect = args.has("reconnect");
        plan.workload = Workload::Bounceback(bounce);
    }
    Ok(())
}

pub fn read(args: &Args, plan: &mut TestPlan) -> Result<(), Failure> {
    args.at_most_one(&["outages", "find-rate"])?;
    args.advise_unless(plan.transport == Transport::Udp, &["dont-fragment"], "on TCP");
    plan.classic.trip_times = args.has("trip-times");
    plan.outages = args.has("outages");
    plan.iperf3.title = args.text("title");
    plan.socket.dont_fragment = args.has("dont-fragment");
    plan.socket.priority = args.get("priority", integer(0..=6))?;
    requests(args, plan)
}

/// `--live` draws intervals, so it needs some.
pub fn live(args: &Args, client: &mut ClientOptions) -> Result<(), Failure> {
    if args.has("live") {
        args.at_most_one(&["live", "connect-only"])?;
        args.at_most_one(&["live", "hide-ips"])?;
        Console::check_live()?;
        let measure = &mut client.plan.measure;
        let is_named = |interval: &Duration| args.has("interval") && *interval < live::WINDOW;
        measure.interval = measure.interval.filter(is_named).or(Some(live::INTERVAL));
        (client.setting.style.live, client.plan.follow_receiver) = (true, true);
    }
    Ok(())
}

/// Has the server tell of what it receives, where the command would show or judge that.
pub fn follow_receiver(client: &mut ClientOptions) {
    let (style, gate) = (&client.setting.style, &client.gate);
    let shows_intervals = style.json.is_some() || gate.save.is_some() || style.explains_in_report();
    let asserts = |metric| gate.assertions.iter().any(|assertion| assertion.metric() == metric);
    client.plan.outages |=
        asserts(Metric::Outage) && Metric::Outage.suits(&client.plan) && gate.search.is_none();
    let cares_for_marks = client.plan.socket.tos.is_some();
    // Under iperf's names, only ringperf's own flags may change what a test does.
    let is_own_report = !client.setting.program.is_drop_in() && style.generation.is_own();
    let wants = (is_own_report && (shows_intervals || cares_for_marks))
        || gate.save.is_some()
        || asserts(Metric::Remarked);
    client.plan.follow_receiver |= wants && gate.search.is_none();
}
