//! Stands in for the XDP backend in a build that lacks it.

use std::io;
use std::net::IpAddr;

use super::{Opened, RingOptions, Work};
use crate::cancel::Cancel;
use crate::host::XdpSupport;
use crate::plan::Dial;
use crate::sys::PeerSocket;

#[derive(Clone, Default)]
pub(crate) struct Attachments(());

pub(crate) enum Restart {}

pub(crate) enum Bypass {}

fn absent() -> io::Error {
    io::Error::new(io::ErrorKind::Unsupported, "only the full Linux build with the feature `xdp` has it")
}

pub(crate) fn probe() -> io::Result<()> {
    Err(absent())
}

pub(crate) fn support(_name: &str) -> Option<XdpSupport> {
    None
}

impl Attachments {
    pub fn attach_client(&self, _dials: &[Dial], _senders: u32) -> io::Result<Option<Restart>> {
        Err(absent())
    }

    pub fn attach_server(&self, _address: IpAddr, _device: Option<&str>) -> io::Result<Option<Restart>> {
        Err(absent())
    }
}

impl Restart {
    pub fn notice(&self) -> String {
        match *self {}
    }

    pub fn wait(&self, _cancel: &Cancel) -> io::Result<()> {
        match *self {}
    }
}

impl Bypass {
    pub fn find(_attachments: &Attachments, _socket: &PeerSocket, _sends: bool) -> io::Result<Self> {
        Err(absent())
    }

    pub fn open(&self, _: &PeerSocket, _: Work, _: RingOptions) -> io::Result<Opened> {
        match *self {}
    }
}
