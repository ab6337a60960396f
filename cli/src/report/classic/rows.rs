//! The rows that a classic table could have. Each generation prints some of them.

use std::collections::HashMap;

use ringperf_engine::{Direction, Figures, Flow, StreamInfo, TestInfo};

use crate::report::flows;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// One stream.
    Stream,
    /// The streams of one direction.
    Sum,
    /// The two directions of one full-duplex socket.
    Pair,
    /// The streams of both directions.
    Both,
    /// One periodic burst of a stream.
    Burst,
}

pub struct Row {
    pub kind: Kind,
    /// The stream, or the first of them.
    pub info: StreamInfo,
    pub figures: Figures,
    pub streams: usize,
    /// Whether the figures are the other end's: a server report.
    pub relayed: bool,
}

impl Row {
    /// What the end that measured it did.
    pub fn flow(&self) -> Flow {
        if self.relayed { Flow::Receiving } else { self.info.flow }
    }
}

pub type Sample<'a> = (&'a StreamInfo, &'a Figures);

/// Each direction's streams and their sum, and then the sums over both directions.
pub fn of(test: &TestInfo, samples: &[Sample<'_>], relayed: bool) -> Vec<Row> {
    let sum = |kind: Kind, parts: &[Sample<'_>]| {
        let figures = match parts {
            [(_, figures)] if kind == Kind::Stream => (*figures).clone(),
            _ => Figures::sum(parts.iter().map(|part| part.1))?,
        };
        Some(Row { kind, info: *parts.first()?.0, figures, streams: parts.len(), relayed })
    };
    let [forward, backward] = flows(test)
        .map(|flow| samples.iter().copied().filter(|(info, _)| info.flow == flow).collect::<Vec<_>>());
    let mut rows = Vec::new();
    for direction in [&forward, &backward] {
        rows.extend(direction.iter().filter_map(|&stream| sum(Kind::Stream, &[stream])));
        rows.extend(sum(Kind::Sum, direction));
    }
    if test.direction == Direction::FullDuplex {
        let socket = |info: &StreamInfo| (info.local, info.peer);
        let returning: HashMap<_, _> = backward.iter().map(|&stream| (socket(stream.0), stream)).collect();
        let pair = |&stream: &Sample<'_>| sum(Kind::Pair, &[stream, *returning.get(&socket(stream.0))?]);
        rows.extend(forward.iter().filter_map(pair));
    }
    if !forward.is_empty() && !backward.is_empty() {
        rows.extend(sum(Kind::Both, &[forward, backward].concat()));
    }
    rows
}
