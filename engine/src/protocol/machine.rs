//! The shape of a protocol's client or server, and the step that runs any of them.

use super::arrival::Arrival;
use super::io::{Command, SocketId};
use super::session::Session;
use crate::error::Result;
use crate::report::TestReport;
use crate::task::Order;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Step {
    Pending,
    Done,
}

/// It does no I/O and reads no clock: it looks at its session, and leaves commands there.
pub(crate) trait Machine: Send {
    /// Goes as far as it can. An error means that the test never began, and has no report.
    fn step(&mut self, session: &mut Session) -> Result<Step>;

    /// Someone has connected, and belongs to this test.
    fn arrive(&mut self, session: &mut Session, socket: SocketId, _arrival: Arrival) {
        session.close(socket);
    }

    /// Adds what only the protocol knows to the report.
    fn amend(&mut self, _report: &mut TestReport) {}
}

/// One end of a test.
pub(crate) struct Endpoint {
    pub session: Session,
    pub machine: Box<dyn Machine>,
    concluded: Option<Result<()>>,
}

impl Endpoint {
    pub fn new(machine: impl Machine + 'static, session: Session) -> Self {
        Self { session, machine: Box::new(machine), concluded: None }
    }

    /// Whether the machine is done, and only its streams and its probes are waited for.
    pub fn has_concluded(&self) -> bool {
        self.concluded.is_some()
    }

    /// Acts on the inputs so far. The result comes once every stream has ended; commands may come with it.
    pub fn step(&mut self) -> Option<Result<TestReport>> {
        let session = &mut self.session;
        session.supervise();
        if self.concluded.is_none() {
            match self.machine.step(session) {
                Ok(Step::Pending) => return None,
                ended => self.concluded = Some(ended.map(drop)),
            }
            session.order_all(None, Order::ABORT);
            session.commands.extend(session.feedback.awaits_probes.then_some(Command::StopProbing));
        }
        let concluded = self.concluded.take_if(|concluded| {
            let awaits_probes = concluded.is_ok() && session.feedback.awaits_probes;
            !session.is_running(None) && !awaits_probes
        })?;
        Some(concluded.map(|()| {
            session.post_last_feedback();
            session.summarise();
            let mut report = session.report();
            self.machine.amend(&mut report);
            report
        }))
    }
}
