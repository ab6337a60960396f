//! Which stream each sender's datagrams belong to, on one UDP port.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex, Weak};

use socket2::Socket;

use super::queue::ArrivalQueue;
use crate::lock::lock;
use crate::protocol::arrival::Hello;
use crate::protocol::io::ClosedFlow;
use crate::protocol::udp_gate::{FlowKey, UdpGate};
use crate::stream::Mailbox;
use crate::sys::{Waker, clock, fast};

pub(super) struct Route {
    pub mailbox: Mailbox,
    pub hello: Hello,
    /// The stream's socket and the listener both get its datagrams.
    pub doubled: bool,
}

pub(super) struct Tables {
    pub routes: HashMap<FlowKey, Route>,
    /// It holds no queue alive, since dropping one needs these tables.
    pub gate: UdpGate<Weak<ArrivalQueue>>,
}

pub(super) struct Routes {
    pub listeners: Vec<(Arc<Socket>, SocketAddr)>,
    pub tables: Mutex<Tables>,
    /// Ends the wait of the port's thread.
    pub waker: Waker,
}

/// Keeps a sender's datagrams going to its stream, until dropped.
pub(crate) struct FlowLease {
    pub(super) routes: Arc<Routes>,
    pub(super) key: FlowKey,
}

impl Routes {
    pub fn filter_doubles(&self, tables: &Tables) {
        let doubled: Vec<_> =
            tables.routes.iter().filter(|(_, route)| route.doubled).map(|(key, _)| key.0).collect();
        self.listeners.iter().for_each(|(socket, _)| fast::ignore_senders(socket, &doubled));
    }
}

impl FlowLease {
    /// Says how to answer the sender once the lease is gone.
    pub fn close(&self, closed: ClosedFlow) {
        lock(&self.routes.tables).gate.close(self.key, closed, clock::now());
        self.routes.waker.wake();
    }
}

impl Drop for FlowLease {
    fn drop(&mut self) {
        let mut tables = lock(&self.routes.tables);
        if tables.routes.remove(&self.key).is_some_and(|route| route.doubled) {
            self.routes.filter_doubles(&tables);
        }
    }
}
