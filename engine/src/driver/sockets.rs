//! A test's sockets: connecting them, waiting on them, and asking the kernel how they fare.

use std::collections::VecDeque;
use std::time::Duration;

use super::connection::Connection;
use crate::net::Connecting;
use crate::plan::Dial;
use crate::protocol::io::{Input, SocketId};
use crate::protocol::session::Session;
use crate::sys::{self, Interest, PollSet, Waker};

/// Handshakes under way at once: few enough for a listener's backlog, enough for a long path.
const WAVE: usize = 64;
/// Sockets in use that are sampled at each tick. A sample waits for the socket's lock, which one of many threads
/// can hold for long.
const SAMPLES_PER_TICK: usize = 8;

#[derive(Default)]
pub(super) struct Sockets {
    open: Vec<Option<Connection>>,
    to_dial: VecDeque<(SocketId, Box<Dial>)>,
    connecting: Vec<(SocketId, Connecting)>,
    next_to_sample: usize,
    awaited: Vec<(SocketId, Interest)>,
    poll: PollSet,
}

impl Sockets {
    pub fn insert(&mut self, id: SocketId, connection: Connection) {
        self.open.resize_with(self.open.len().max(id.0 + 1), || None);
        self.open[id.0] = Some(connection);
    }

    pub fn get(&mut self, id: SocketId) -> Option<&mut Connection> {
        self.open.get_mut(id.0)?.as_mut()
    }

    pub fn close(&mut self, id: SocketId) {
        if self.open.get_mut(id.0).and_then(Option::take).is_none() {
            self.to_dial.retain(|(waiting, _)| *waiting != id);
            self.connecting.retain(|(waiting, _)| *waiting != id);
        }
    }

    pub fn dial(&mut self, id: SocketId, dial: Box<Dial>) {
        self.to_dial.push_back((id, dial));
    }

    /// Begins what the wave has room for. It looks at the others after each, so that no connect time includes the
    /// work of beginning the rest.
    pub fn connect(&mut self, tell: &mut impl FnMut(Input)) {
        loop {
            let sockets =
                self.connecting.iter().map(|(_, connecting)| (connecting.socket(), Interest::Write));
            let ready = if self.connecting.is_empty() {
                Ok(Vec::new())
            } else {
                sys::wait_any(sockets, Some(Duration::ZERO))
            };
            let mut ready = ready.unwrap_or_default().into_iter();
            for (id, connecting) in std::mem::take(&mut self.connecting) {
                let transport = connecting.transport();
                match connecting.poll(ready.next() == Some(true)) {
                    Ok(Err(connecting)) => self.connecting.push((id, connecting)),
                    Ok(Ok((socket, time))) => {
                        let connection = Connection::dialled(socket, transport, time);
                        tell(connection.info().map_or_else(
                            |error| Input::Unusable(id, error),
                            |info| Input::Connected(id, info),
                        ));
                        self.insert(id, connection);
                    }
                    Err(error) => tell(Input::Unusable(id, error)),
                }
            }
            let Some((id, dial)) = (self.connecting.len() < WAVE).then(|| self.to_dial.pop_front()).flatten()
            else {
                return;
            };
            match Connecting::begin(&dial) {
                Ok(connecting) => self.connecting.push((id, connecting)),
                Err(error) => tell(Input::Unusable(id, error)),
            }
        }
    }

    /// Waits for the sockets, and moves their bytes. Sleeping on a socket would slow a stream that uses it, so those
    /// are only looked at `in_passing`.
    pub fn serve(
        &mut self,
        session: &Session,
        waker: &Waker,
        timeout: Duration,
        in_passing: bool,
        tell: &mut impl FnMut(Input),
    ) {
        let reads = |&(id, _): &(SocketId, &Connection)| {
            session.to_read(id).is_some() && session.is_read_in_passing(id) == in_passing
        };
        let reading = all(&self.open).filter(reads).map(|(id, _)| (id, Interest::Read));
        let writing =
            all(&self.open).filter(|(_, open)| open.has_unwritten()).map(|(id, _)| (id, Interest::Write));
        self.awaited.clear();
        self.awaited.extend(reading.chain(writing));
        let sockets = self
            .awaited
            .iter()
            .filter_map(|&(id, interest)| Some((&*self.open[id.0].as_ref()?.socket.raw, interest)));
        let connecting = self.connecting.iter().map(|(_, connecting)| (connecting.socket(), Interest::Write));
        let sockets = [(waker.socket(), Interest::Read)].into_iter().chain(sockets).chain(connecting);
        if self.poll.wait(sockets, Some(timeout)).is_err() {
            // The kernel is short of memory. The timeouts still end the test.
            std::thread::sleep(timeout);
        }
        if self.poll.ready().next() == Some(true) {
            waker.clear();
        }
        for (&(id, interest), _) in
            self.awaited.iter().zip(self.poll.ready().skip(1)).filter(|(_, ready)| *ready)
        {
            match (&mut self.open[id.0], interest, session.to_read(id)) {
                (Some(open), Interest::Read, Some(reading)) => open.read(id, reading, tell),
                (Some(open), Interest::Write, _) => open.write(id, tell),
                _ => {}
            }
        }
        self.connect(tell);
    }

    pub fn sample(&mut self, session: &Session, tell: &mut impl FnMut(Input)) {
        let in_use = all(&self.open).filter(|&(id, _)| session.is_in_use(id));
        let count = in_use.clone().count();
        let (first, taken) = (self.next_to_sample % count.max(1), count.min(SAMPLES_PER_TICK));
        let idle = all(&self.open).filter(|&(id, _)| !session.is_in_use(id));
        in_use
            .cycle()
            .skip(first)
            .take(taken)
            .chain(idle)
            .for_each(|(id, open)| tell(Input::Sampled(id, open.sample())));
        self.next_to_sample = first + taken;
    }
}

fn all(open: &[Option<Connection>]) -> impl Iterator<Item = (SocketId, &Connection)> + Clone {
    open.iter().enumerate().filter_map(|(index, open)| Some((SocketId(index), open.as_ref()?)))
}
