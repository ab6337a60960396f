//! The backend of every system: one call for each datagram, and `poll` to wait.

use std::io;
use std::time::Duration;

use super::interface::{
    ByteBackend, Capabilities, DatagramBackend, Footprint, MAX_MESSAGE, Message, Rejected, Work, is_refusal,
};
use super::payload_file::PayloadFile;
use crate::plan::BackendKind;
use crate::report::EngineReport;
use crate::sys::{self, Interest, PeerSocket};

/// Datagrams between two looks at the clock.
const RECEIVE_BATCH: usize = 32;

pub struct Poll {
    pub(super) socket: PeerSocket,
    scratch: Vec<u8>,
    /// For zero-copy sends: the file to send from, or why there is none.
    payload_file: Option<io::Result<PayloadFile>>,
}

impl Poll {
    pub(super) fn new(socket: PeerSocket, work: Work, footprint: Footprint) -> Self {
        let (scratch_len, payload_file) = match work {
            Work::SendBytes { zerocopy } => (0, zerocopy.map(PayloadFile::open)),
            Work::ReceiveBytes => (footprint.batch_bytes(), None),
            Work::SendDatagrams { .. } | Work::Exchange => (0, None),
            Work::ReceiveDatagrams | Work::ReceiveRequests => (MAX_MESSAGE, None),
        };
        Self { socket, scratch: vec![0; scratch_len], payload_file }
    }

    /// One attempt, without a wait.
    fn write_once(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if let Some(Ok(file)) = &self.payload_file {
            match file.send(&self.socket.raw, bytes.len()) {
                Err(error) if is_refusal(&error) => self.payload_file = Some(Err(error)),
                result => return result,
            }
        }
        self.socket.raw.send_with_flags(bytes, sys::SEND_FLAGS)
    }
}

impl ByteBackend for Poll {
    fn write(&mut self, bytes: &[u8], timeout: Duration) -> io::Result<usize> {
        match self.write_once(bytes) {
            Err(error) if sys::is_transient(&error) && self.socket.wait(Interest::Write, timeout)? => {
                self.write_once(bytes)
            }
            result => result,
        }
    }

    fn stop_sending_file(&mut self) {
        self.payload_file = None;
    }

    fn read(&mut self, buffer: &mut [u8], timeout: Duration) -> io::Result<usize> {
        self.socket.with_timeout(Interest::Read, timeout, || self.socket.receive(buffer))
    }

    fn discard(&mut self, length: usize, timeout: Duration) -> io::Result<usize> {
        let length = length.min(self.scratch.len());
        self.socket.with_timeout(Interest::Read, timeout, || self.socket.receive(&mut self.scratch[..length]))
    }
}

impl DatagramBackend for Poll {
    fn capabilities(&self) -> Capabilities {
        Capabilities::default()
    }

    fn batch_limit(&self) -> usize {
        1
    }

    fn send_batch(&mut self, batch: &[u8], size: usize) -> Result<usize, Rejected> {
        let datagram = &batch[..size.min(batch.len())];
        self.socket.send(datagram).map(|_| 1).map_err(|error| Rejected { error, datagrams: 1 })
    }

    fn receive_batch(&mut self, timeout: Duration, mut each: impl FnMut(Message<'_>)) -> io::Result<bool> {
        for index in 0..RECEIVE_BATCH {
            let timeout = if index == 0 { timeout } else { Duration::ZERO };
            let receive = || sys::receive_message(&self.socket.raw, &mut self.scratch);
            match self.socket.with_timeout(Interest::Read, timeout, receive) {
                Ok(envelope) => {
                    each(Message { bytes: &self.scratch[..envelope.len], ancillary: envelope.ancillary })
                }
                Err(error) if index > 0 && sys::is_transient(&error) => return Ok(false),
                Err(error) => return Err(error),
            }
        }
        Ok(true)
    }

    fn describe(&self, report: &mut EngineReport) {
        report.backend = Some(BackendKind::Poll);
        report.zerocopy = matches!(self.payload_file, Some(Ok(_)));
        if let Some(Err(cause)) = &self.payload_file {
            report.fallbacks.push(format!("zero copy is off: the backend cannot use sendfile: {cause}"));
        }
    }
}
