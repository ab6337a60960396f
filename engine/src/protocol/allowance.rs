//! What a server's listeners may answer outside any stream. A running test earns its address what its probes need.
//! An open server also gives anyone the little that comes before a test, and a keyed one gives nothing.

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};
use std::net::IpAddr;
use std::time::Duration;

use super::budget::Budget;
use super::limits::Admission;
use crate::plan::ServerPlan;
use crate::units::Moment;

/// Five times a prober's pace. The burst is for a queue that lets go of many seconds of probes at once.
pub(super) const PROBE_BURST: u32 = 8192;
pub(super) const TEST_PROBES: Budget = Budget::new(Duration::from_millis(1), PROBE_BURST);
/// A classic client probes the idle path, with 50 probes, before it says who it is. Many may share an address.
const EARLY_PROBES: Budget = Budget::new(Duration::from_millis(100), 1024);
/// Tokens, acknowledgements, refusals and repeated reports. Each of a test's streams may need some at once.
const MESSAGES: Budget = Budget::new(Duration::from_millis(10), 8192);
/// Addresses share so many budgets, so that forged ones take no memory, and the sum is bounded too.
const SHARED_BUDGETS: usize = 256;
/// A client's last probes may come after its test has ended here.
const LINGER: Duration = Duration::from_secs(1);

struct TestAllowance {
    id: u64,
    admission: Admission,
    expires: Moment,
    probes: Budget,
}

#[derive(Clone, Copy)]
struct StrangerAllowance {
    probes: Budget,
    messages: Budget,
}

const UNSPENT: StrangerAllowance = StrangerAllowance { probes: EARLY_PROBES, messages: MESSAGES };

pub(crate) struct Allowances {
    /// It asks for neither a key nor a login.
    is_open: bool,
    tests: HashMap<IpAddr, Vec<TestAllowance>>,
    strangers: Vec<StrangerAllowance>,
    hasher: RandomState,
}

impl TestAllowance {
    fn holds(&self, now: Moment) -> bool {
        self.admission.is_granted() && now < self.expires
    }
}

impl Allowances {
    pub fn new(plan: &ServerPlan) -> Self {
        Self {
            is_open: plan.permit_key.is_none() && plan.auth.is_none(),
            tests: HashMap::new(),
            strangers: vec![UNSPENT; SHARED_BUDGETS],
            hasher: RandomState::new(),
        }
    }

    pub fn is_open(&self) -> bool {
        self.is_open
    }

    /// The test earns nothing until its `admission` is granted.
    pub fn begin_test(&mut self, peer: IpAddr, id: u64, admission: Admission) {
        let test = TestAllowance { id, admission, expires: Moment::NEVER, probes: TEST_PROBES };
        self.tests.entry(peer).or_default().push(test);
    }

    pub fn end_test(&mut self, peer: IpAddr, id: u64, now: Moment) {
        let ended = self.tests.get_mut(&peer).and_then(|tests| tests.iter_mut().find(|test| test.id == id));
        if let Some(test) = ended {
            let was_admitted = test.admission.is_granted();
            test.expires = if was_admitted { now + LINGER } else { now };
            if was_admitted {
                // What it took was for a test, and its next one needs the same.
                *self.stranger(peer) = UNSPENT;
            }
        }
        self.tests.retain(|_, tests| {
            tests.retain(|test| now < test.expires);
            !tests.is_empty()
        });
    }

    /// The admitted tests of an address that have not ended.
    pub fn running_tests(&self, peer: IpAddr) -> usize {
        let tests = self.tests.get(&peer).into_iter().flatten();
        tests.filter(|test| test.admission.is_granted() && test.expires == Moment::NEVER).count()
    }

    /// Whether this address may still be probing for a test.
    pub fn has_test(&self, peer: IpAddr, now: Moment) -> bool {
        self.tests.get(&peer).into_iter().flatten().any(|test| test.holds(now))
    }

    fn stranger(&mut self, peer: IpAddr) -> &mut StrangerAllowance {
        let index = self.hasher.hash_one(peer) as usize % SHARED_BUDGETS;
        &mut self.strangers[index]
    }

    /// Whether a test of this address has a probe left.
    pub fn spend_test_probe(&mut self, peer: IpAddr, now: Moment) -> bool {
        let mut tests = self.tests.get_mut(&peer).into_iter().flatten();
        tests.any(|test| test.holds(now) && test.probes.spend(now))
    }

    /// Whether a probe is answered that may come before its test.
    pub fn spend_probe(&mut self, peer: IpAddr, now: Moment) -> bool {
        self.spend_test_probe(peer, now) || (self.is_open && self.stranger(peer).probes.spend(now))
    }

    pub fn spend_message(&mut self, peer: IpAddr, now: Moment) -> bool {
        self.stranger(peer).messages.spend(now)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PEER: IpAddr = IpAddr::V4(std::net::Ipv4Addr::new(198, 18, 0, 1));

    /// Of so many probes in each millisecond of these seconds.
    fn answered(
        allowances: &mut Allowances,
        seconds: std::ops::Range<i64>,
        each_millisecond: usize,
    ) -> usize {
        let moments = (seconds.start * 1000..seconds.end * 1000).map(|millis| Moment(millis * 1_000_000));
        let probes = moments.flat_map(|now| std::iter::repeat_n(now, each_millisecond));
        probes.filter(|&now| allowances.spend_probe(PEER, now)).count()
    }

    #[test]
    fn an_open_server_answers_a_stranger_only_a_little() {
        let mut allowances = Allowances::new(&ServerPlan::new(0));
        assert_eq!(answered(&mut allowances, 0..10, 1), 1024 + 100);
    }

    #[test]
    fn a_keyed_server_answers_from_the_login_to_the_end_of_the_test() {
        let mut allowances =
            Allowances::new(&ServerPlan { permit_key: Some("k".into()), ..ServerPlan::new(0) });
        let admission = Admission::default();
        allowances.begin_test(PEER, 1, admission.clone());
        assert_eq!(answered(&mut allowances, 0..1, 1), 0);
        admission.grant();
        assert_eq!(answered(&mut allowances, 1..11, 1), 10_000);
        assert_eq!(answered(&mut allowances, 11..21, 5), 10_000 + PROBE_BURST as usize - 1);
        allowances.end_test(PEER, 1, Moment(21_000_000_000));
        assert_eq!(answered(&mut allowances, 21..30, 1), 1000);
    }

    #[test]
    fn a_failed_login_earns_nothing_and_leaves_nothing() {
        let mut allowances = Allowances::new(&ServerPlan::new(0));
        allowances.begin_test(PEER, 1, Admission::default());
        allowances.end_test(PEER, 1, Moment(0));
        assert!(allowances.tests.is_empty() && !allowances.spend_test_probe(PEER, Moment(0)));
    }
}
