//! Runs a test beside TCP streams that load its path. The server sees two tests, as it does from iperf.

use std::sync::mpsc;

use super::Client;
use crate::cancel::Cancel;
use crate::driver::Outbox;
use crate::error::{Context, Error, ErrorKind, Result};
use crate::report::{Event, TestReport};

fn post_of_load(event: Event, outbox: &Outbox) {
    match event {
        Event::Finished(_) | Event::Progress(..) => {}
        Event::Notice(_) => outbox.post(event),
        event => outbox.post(Event::Group(0, Box::new(event))),
    }
}

/// Why the test cannot be said to have run under this load.
fn fault_of(load: &Result<TestReport>) -> Option<Error> {
    let cause = match load {
        Err(error) if error.kind() == ErrorKind::Refused => {
            format!("{error}; a UDP server takes TCP only with --working-load")
        }
        Err(error) | Ok(TestReport { failure: Some(error), .. }) => error.to_string(),
        Ok(report) if report.streams.iter().any(|stream| stream.local.bytes.0 == 0) => {
            "a stream of it carried nothing".to_owned()
        }
        Ok(_) => return None,
    };
    Some(Error::new(ErrorKind::PeerGone, format!("the working load failed: {cause}")))
}

impl Client {
    /// The load begins once the test's first stream is connected, so after any probes of the idle path.
    pub(super) fn run_under_load(&self, cancel: &Cancel, outbox: Outbox) -> Result<TestReport> {
        let (connected, await_connection) = mpsc::sync_channel(1);
        let of_test = outbox.diverted(move |event, outbox| match event {
            // It is posted once it has the load's report.
            Event::Finished(_) => {}
            Event::Connected(..) => {
                outbox.post(event);
                // Only the first is waited for.
                let _ = connected.try_send(());
            }
            event => outbox.post(event),
        });
        let (stop, load_outbox) = (&Cancel::new(), outbox.diverted(post_of_load));
        let run_load = move || {
            let plan = await_connection.recv().ok().and_then(|()| self.plan.working_load_plan());
            Self { plan: plan.ok_or_else(Error::cancelled)? }.run_test(stop, load_outbox)
        };
        let (test, load) = std::thread::scope(|scope| {
            let builder = std::thread::Builder::new().name("load".into());
            let load = builder.spawn_scoped(scope, run_load).doing("cannot start a thread")?;
            let test = self.approach(cancel, of_test);
            let is_whole = test.as_ref().is_ok_and(|report| report.failure.is_none() && !report.cancelled);
            if !is_whole || self.plan.time_under_load().is_none() {
                stop.cancel();
            }
            Ok::<_, Error>((test, load.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))))
        })?;
        let mut report = test?;
        if !report.cancelled {
            report.failure = report.failure.or_else(|| fault_of(&load));
        }
        report.groups.extend(load);
        outbox.post(Event::Finished(Box::new(report.clone())));
        Ok(report)
    }
}
