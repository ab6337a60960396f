//! `--sum-dstip`: sums over the streams that come to one of a server's addresses, whichever tests they are of.

use std::collections::{HashMap, VecDeque};
use std::net::IpAddr;
use std::time::{Duration, SystemTime};

use ringperf_engine::{Figures, Flow, StreamInfo, TestInfo};

use super::rows::{Kind, Row, Sample};

/// An address that is never idle gets its total after this many streams.
const MOST_STREAMS: usize = 10_000;

struct Member {
    test: u64,
    info: StreamInfo,
    /// From the sum's start to this stream's.
    offset: Duration,
    /// Its intervals that no sum has yet.
    intervals: VecDeque<Figures>,
    is_running: bool,
}

/// It lasts from the first stream's start until none runs.
struct Sum {
    began: SystemTime,
    members: Vec<Member>,
    totals: Vec<Figures>,
}

#[derive(Default)]
pub struct Destinations(HashMap<(IpAddr, bool), Sum>);

fn key_of(stream: &StreamInfo) -> (IpAddr, bool) {
    (stream.local.ip(), stream.flow == Flow::Sending)
}

fn row_of(info: StreamInfo, figures: Figures, streams: usize) -> Row {
    Row { kind: Kind::Sum, info, figures, streams, relayed: false }
}

impl Member {
    fn on_time_of_sum(&self, figures: &Figures) -> Figures {
        let mut figures = figures.clone();
        (figures.start, figures.end) = (figures.start + self.offset, figures.end + self.offset);
        figures
    }
}

impl Sum {
    /// The next interval of each stream, once all that run have one. It has the times of the oldest.
    fn next_interval(&mut self, info: StreamInfo) -> Option<Row> {
        if self.members.iter().any(|member| member.is_running && member.intervals.is_empty()) {
            return None;
        }
        let parts: Vec<Figures> =
            self.members.iter_mut().filter_map(|member| member.intervals.pop_front()).collect();
        self.members.retain(|member| member.is_running || !member.intervals.is_empty());
        let mut figures = Figures::sum(&parts)?;
        (figures.start, figures.end) = (parts[0].start, parts[0].end);
        Some(row_of(info, figures, parts.len()))
    }
}

impl Destinations {
    pub fn connected(&mut self, test: &TestInfo, info: &StreamInfo) {
        let new = || Sum { began: test.started, members: Vec::new(), totals: Vec::new() };
        let sum = self.0.entry(key_of(info)).or_insert_with(new);
        let offset = test.started.duration_since(sum.began).unwrap_or_default();
        sum.members.push(Member {
            test: test.id,
            info: *info,
            offset,
            intervals: VecDeque::new(),
            is_running: true,
        });
    }

    /// Takes streams' intervals, or their totals. Returns the sums that are now whole, and whether each is a total.
    pub fn take(&mut self, test: &TestInfo, samples: &[Sample<'_>], are_totals: bool) -> Vec<(Row, bool)> {
        let mut rows = Vec::new();
        for &(info, figures) in samples {
            let Some(sum) = self.0.get_mut(&key_of(info)) else { continue };
            let is_it = |member: &&mut Member| member.test == test.id && member.info == *info;
            let Some(member) = sum.members.iter_mut().find(is_it) else { continue };
            let figures = member.on_time_of_sum(figures);
            if are_totals {
                member.is_running = false;
                sum.totals.push(figures);
            } else {
                member.intervals.push_back(figures);
            }
            rows.extend(std::iter::from_fn(|| sum.next_interval(*info)).map(|row| (row, false)));
            let is_over = sum.members.iter().all(|member| !member.is_running);
            if is_over || sum.totals.len() >= MOST_STREAMS {
                let totals = std::mem::take(&mut sum.totals);
                rows.extend(
                    Figures::sum(&totals).map(|figures| (row_of(*info, figures, totals.len()), true)),
                );
            }
            if is_over {
                self.0.remove(&key_of(info));
            }
        }
        rows
    }

    /// Forgets the streams of a test that never gave their totals.
    pub fn finished(&mut self, test: &TestInfo) {
        self.0.retain(|_, sum| {
            sum.members.retain(|member| member.test != test.id || !member.is_running);
            sum.members.iter().any(|member| member.is_running)
        });
    }
}
