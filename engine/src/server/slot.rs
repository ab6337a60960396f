//! Where the dispatcher leaves a running test's further connections.

use std::sync::Mutex;

use crate::listen::Arrival;
use crate::lock;
use crate::session::Nudge;

/// More than any test has streams.
const CAPACITY: usize = 2 * crate::plan::MAX_STREAMS as usize;

pub(super) struct Slot {
    state: Mutex<State>,
    nudge: Nudge,
}

struct State {
    takes_streams: bool,
    arrivals: Vec<Arrival>,
}

impl Slot {
    pub fn new(nudge: Nudge) -> Self {
        Self { state: Mutex::new(State { takes_streams: true, arrivals: Vec::new() }), nudge }
    }

    /// Hands a stream back if the test takes no more of them.
    pub fn offer(&self, arrival: Arrival, is_stream: bool) -> Option<Arrival> {
        let mut state = lock(&self.state);
        if (is_stream && !state.takes_streams) || state.arrivals.len() >= CAPACITY {
            return Some(arrival);
        }
        state.arrivals.push(arrival);
        self.nudge.nudge();
        None
    }

    pub fn take(&self) -> Vec<Arrival> {
        std::mem::take(&mut lock(&self.state).arrivals)
    }

    /// Takes no more streams, and returns what came before that.
    pub fn close(&self) -> Vec<Arrival> {
        let mut state = lock(&self.state);
        state.takes_streams = false;
        std::mem::take(&mut state.arrivals)
    }
}
