//! What a command line asks for.

use std::path::PathBuf;

use ringperf_engine::{ServerPlan, TestPlan};

use super::frame_sizes::FrameSizes;
use crate::console::LogFile;
use crate::gate::Gate;
use crate::program::Program;
use crate::report::Style;

pub enum Invocation {
    Print(String),
    /// Text for standard error, and a failure: how iperf 2.1 and earlier answer `-h` and `-v`.
    Complain(String),
    /// Neither `-s` nor `-c` was given. It holds the first word that is no flag.
    NoRole(Option<String>),
    Client(Box<ClientOptions>),
    Server(Box<ServerOptions>),
    RemoveService,
}

/// What a client and a server both have besides their plan.
#[derive(Debug)]
pub struct Setting {
    pub program: Program,
    pub style: Style,
    pub log: Option<LogFile>,
    pub timestamps: Option<String>,
    pub pid_file: Option<PathBuf>,
    pub warnings: Vec<String>,
}

#[derive(Debug)]
pub struct ClientOptions {
    pub plan: TestPlan,
    pub setting: Setting,
    /// The port of a built-in server; 0 for any.
    pub loopback: Option<u16>,
    /// `-b` without `-u`: run UDP if the server refuses TCP.
    pub udp_if_refused: bool,
    pub frame_sizes: FrameSizes,
    pub gate: Gate,
}

#[derive(Debug)]
pub struct ServerOptions {
    pub plan: ServerPlan,
    pub setting: Setting,
    pub daemon: bool,
    pub metrics: Option<std::net::SocketAddr>,
}
