//! Runs an endless UDP test against a server in this process, prints each interval as it ends, and cancels
//! the test after the fourth.
//!
//!     cargo run -p ringperf-engine --example live

use std::time::Duration;

use ringperf_engine::{
    BitRate, Cancel, Client, Error, Event, Length, Protocol, Rate, Server, ServerPlan, TestPlan, Transport,
};

fn main() -> Result<(), Error> {
    let mut serving: ServerPlan = ServerPlan::new(0);
    serving.local.host = Some("127.0.0.1".into());
    serving.classic_udp = true;
    let server: Server = Server::bind(&serving)?;

    let mut plan: TestPlan = TestPlan::new(Protocol::Classic, "127.0.0.1");
    plan.port = server.address().port();
    plan.transport = Transport::Udp;
    plan.rate = Some(Rate::Bits(BitRate(100_000_000)));
    plan.length = Length::Endless;
    plan.measure.interval = Some(Duration::from_millis(250));

    let (stop_server, stop_test) = (Cancel::new(), Cancel::new());
    let report = std::thread::scope(|scope| {
        scope.spawn(|| server.run(&stop_server, |_| {}));
        let on_event = |event: Event| {
            if let Event::Interval(_, streams) = event {
                let figures = &streams[0].1;
                println!("{:.2} s: {} bit/s", figures.end.as_secs_f64(), figures.rate().0);
                if figures.end >= Duration::from_secs(1) {
                    stop_test.cancel();
                }
            }
        };
        let report = Client::new(plan).and_then(|client| client.run(&stop_test, on_event));
        stop_server.cancel();
        report
    })?;

    if let Some(counts) = report.directions[0].receiver.as_ref().and_then(|received| received.datagrams) {
        println!("lost {} of {} datagrams, jitter {:?}", counts.lost, counts.total, counts.jitter);
    }
    report.failure.map_or(Ok(()), Err)
}
