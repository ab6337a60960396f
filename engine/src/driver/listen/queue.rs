//! Where a listener leaves new connections, for a server or for one test.

use std::sync::{Arc, Mutex};

use super::routes::FlowLease;
use crate::error::{Context, Error, Result};
use crate::lock::lock;
use crate::protocol::arrival::Arrival;
use crate::report::Event;
use crate::stream::Inbox;
use crate::sys::{PeerSocket, Waker};

/// More than any test has streams.
const CAPACITY: usize = 2 * crate::plan::MAX_STREAMS as usize;

pub(crate) struct Incoming {
    pub arrival: Arrival,
    pub socket: PeerSocket,
    /// On UDP: what the listener reads for the stream, and the stream's hold on its port.
    pub flow: Option<(Inbox, FlowLease)>,
    /// What the server lacks to serve it. It was accepted only to be told that.
    pub shortage: Option<Error>,
}

pub(crate) struct ArrivalQueue {
    state: Mutex<State>,
    /// Ends the wait of the thread that takes from the queue.
    pub waker: Arc<Waker>,
}

#[derive(Default)]
struct State {
    closed: bool,
    arrivals: Vec<Incoming>,
    notices: Vec<Event>,
    failure: Option<Error>,
}

impl ArrivalQueue {
    pub fn new() -> Result<Arc<Self>> {
        Ok(Arc::new(Self {
            state: Mutex::default(),
            waker: Arc::new(Waker::new().doing("cannot open a socket")?),
        }))
    }

    /// Hands a stream back if the test takes no more of them.
    pub fn offer(&self, incoming: Incoming, is_stream: bool) -> Option<Incoming> {
        let mut state = lock(&self.state);
        if (is_stream && state.closed) || state.arrivals.len() >= CAPACITY {
            return Some(incoming);
        }
        state.arrivals.push(incoming);
        self.waker.wake();
        None
    }

    /// Leaves a line for the log, about something that came to nothing.
    pub fn note(&self, line: String) {
        self.report(Event::Notice(line));
    }

    pub fn report(&self, event: Event) {
        let notices = &mut lock(&self.state).notices;
        notices.extend((notices.len() < CAPACITY).then_some(event));
        self.waker.wake();
    }

    /// Tells a test why one of its streams will not arrive.
    pub fn fail(&self, error: Error) {
        lock(&self.state).failure.get_or_insert(error);
        self.waker.wake();
    }

    pub fn take_failure(&self) -> Option<Error> {
        lock(&self.state).failure.take()
    }

    pub fn take(&self) -> Vec<Incoming> {
        std::mem::take(&mut lock(&self.state).arrivals)
    }

    pub fn take_notices(&self) -> Vec<Event> {
        std::mem::take(&mut lock(&self.state).notices)
    }

    /// Takes no more streams.
    pub fn close(&self) {
        lock(&self.state).closed = true;
    }
}
