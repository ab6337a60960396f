//! Echoes a prober's bytes on TCP, for as long as its address has a test, and no faster than a prober needs.

use std::net::IpAddr;
use std::time::Duration;

use crate::protocol::allowance::Allowances;
use crate::protocol::probe::TCP_PROBE_LEN;
use crate::units::Moment;

/// A classic client probes the idle path before it says who it is, and its first loaded probes race its settings.
const BYTES_BEFORE_TEST: usize = 4096;
/// How often a silent connection's right to stay is checked.
pub(super) const CHECK_PERIOD: Duration = Duration::from_millis(500);

pub(super) struct Echo {
    peer: IpAddr,
    /// What is still echoed without a test, and until when.
    advance: (usize, Moment),
}

impl Echo {
    /// `opening` connections from this address may be about to begin a test, and `echoes` are being echoed. Each
    /// test has one prober.
    pub fn admit(
        peer: IpAddr,
        opening: usize,
        echoes: usize,
        allowances: &Allowances,
        now: Moment,
        handshake: Duration,
    ) -> Option<Self> {
        let coming = if allowances.is_open() { opening } else { 0 };
        let advance = if coming > 0 { (BYTES_BEFORE_TEST, now + handshake) } else { (0, now) };
        (echoes < allowances.running_tests(peer) + coming).then_some(Self { peer, advance })
    }

    pub fn may_stay(&self, allowances: &Allowances, now: Moment) -> bool {
        now < self.advance.1 || allowances.has_test(self.peer, now)
    }

    pub fn spend(&mut self, bytes: usize, allowances: &mut Allowances, now: Moment) -> bool {
        if (0..bytes.div_ceil(TCP_PROBE_LEN)).all(|_| allowances.spend_test_probe(self.peer, now)) {
            return true;
        }
        let (left, until) = &mut self.advance;
        let is_covered = now < *until && bytes <= *left;
        *left = left.saturating_sub(bytes);
        is_covered
    }
}
