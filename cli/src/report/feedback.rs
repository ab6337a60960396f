//! What both text reports add to iperf's lines: the receiver's intervals, and a title.

use std::time::Duration;

use ringperf_engine::{Event, Feedback, Figures, Role, RoundTrips, TestInfo, printable};

use super::{Reporter, percent, push_line, short_rate};

pub struct Annotated {
    pub report: Box<dyn Reporter>,
    pub shows_feedback: bool,
    pub shows_title: bool,
}

fn millis(time: Duration) -> f64 {
    time.as_secs_f64() * 1e3
}

fn reception(received: &Figures) -> String {
    let mut text = format!("received {}", short_rate(received.rate().0 as f64));
    if let Some(counts) = received.datagrams {
        let (loss, jitter) = (percent(counts.loss()), millis(counts.jitter));
        text += &format!(", lost {}/{} ({loss}%), jitter {jitter:.3} ms", counts.lost, counts.total);
    }
    text
}

fn latency(trips: RoundTrips) -> String {
    let times = format!("latency {:.3} ms, at most {:.3} ms", millis(trips.p50), millis(trips.max));
    match (trips.count, trips.unanswered) {
        (0, lost) => format!("all {lost} probes lost"),
        (_, 0) => times,
        (_, lost) => format!("{times}, {lost} probes lost"),
    }
}

fn feedback_line(feedback: &Feedback) -> Option<String> {
    let parts = [feedback.received.as_ref().map(reception), feedback.round_trips.map(latency)];
    let parts: Vec<_> = parts.into_iter().flatten().collect();
    // A receiver's last interval takes in what a queue still held.
    let end = feedback.received.as_ref().map_or(feedback.end, |received| received.end);
    let omitted = if feedback.omitted { " (omitted)" } else { "" };
    let (start, end) = (feedback.start.as_secs_f64(), end.as_secs_f64());
    (!parts.is_empty()).then(|| format!("{start:.2}-{end:.2} s: {}{omitted}", parts.join("; ")))
}

fn test_of(event: &Event) -> Option<&TestInfo> {
    match event {
        Event::Started(test)
        | Event::Connected(test, _)
        | Event::Interval(test, _)
        | Event::Feedback(test, _)
        | Event::Summary(test, _) => Some(test),
        Event::Finished(report) => Some(&report.info),
        Event::Group(_, event) => test_of(event),
        _ => None,
    }
}

impl Reporter for Annotated {
    fn report(&mut self, event: &Event, out: &mut String) {
        let mut text = String::new();
        self.report.report(event, &mut text);
        if let Event::Feedback(_, feedback) = event
            && let Some(line) = feedback_line(feedback).filter(|_| self.shows_feedback)
        {
            push_line!(text, "{line}");
        }
        let client = test_of(event).filter(|test| self.shows_title && test.role == Role::Client);
        match client.and_then(|test| test.title.as_deref()).map(printable) {
            Some(title) => text.lines().for_each(|line| push_line!(out, "{title}:  {line}")),
            None => out.push_str(&text),
        }
    }
}
