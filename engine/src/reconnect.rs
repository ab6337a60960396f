//! The streams that open a connection for each request. A server's listener answers those for them.

use std::collections::HashMap;
use std::sync::atomic::AtomicU64;
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

use crate::lock::lock;
use crate::units::ByteCount;

/// A test's name, which no one can guess, and the number of one of its streams.
pub(crate) type StreamKey = (u64, u32);

/// How requests are answered.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Replies {
    pub size: ByteCount,
    pub hold: Duration,
}

/// One stream that the server has admitted. Its requests are answered for as long as it is held.
#[derive(Debug)]
pub(crate) struct Reconnecting {
    pub request: ByteCount,
    pub replies: Replies,
    pub answered: AtomicU64,
}

#[derive(Debug, Default)]
pub(crate) struct ReconnectTable(Mutex<HashMap<StreamKey, Weak<Reconnecting>>>);

impl ReconnectTable {
    pub fn admit(&self, key: StreamKey, request: ByteCount, replies: Replies) -> Arc<Reconnecting> {
        let (stream, mut table) =
            (Arc::new(Reconnecting { request, replies, answered: 0.into() }), lock(&self.0));
        table.retain(|_, stream| stream.strong_count() > 0);
        table.insert(key, Arc::downgrade(&stream));
        stream
    }

    pub fn find(&self, key: StreamKey) -> Option<Arc<Reconnecting>> {
        lock(&self.0).get(&key)?.upgrade()
    }
}
