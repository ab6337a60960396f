//! Sets up the link that a work runs on.

use ringperf_testbed::{Pair, Process};

use super::delay;
use super::works::{Card, Link, Work};

/// The card-like pairs are made when they are first needed, since that takes root.
#[derive(Default)]
pub struct Links {
    veth: Pair,
    card: Option<Pair>,
    multiqueue: Option<Pair>,
}

/// The link stays as it is for as long as this lives.
pub struct Prepared<'a> {
    pub pair: &'a Pair,
    _relays: Vec<Process>,
}

/// The client's core, and the server's.
pub fn cores() -> [usize; 2] {
    let all: &[usize] = ringperf_engine::host::cores();
    [all.first(), all.last()].map(|core| core.copied().unwrap_or(0))
}

impl Links {
    pub fn prepare(&mut self, work: &Work) -> Prepared<'_> {
        let pair: &Pair = match work.link {
            Link::Card(Card::Multiqueue) => {
                self.multiqueue.get_or_insert_with(|| Pair::with_queues(8).polled_on(cores()))
            }
            Link::Card(card) => {
                let pair: &Pair = self.card.get_or_insert_with(|| Pair::card_like(cores()));
                let tso: &str = if matches!(card, Card::Tso | Card::BigTcp) { "on" } else { "off" };
                let largest: u32 = if card == Card::BigTcp { 185_000 } else { 65_536 };
                pair.on_both(&format!(
                    "ethtool -K {0} tso {tso}; ip link set {0} mtu {1} gso_max_size {largest} gro_max_size {largest}",
                    Pair::DEVICE,
                    work.mtu
                ));
                pair
            }
            _ => {
                self.veth.on_both(&format!("ip link set {} mtu {}", Pair::DEVICE, work.mtu));
                self.veth.make_datagrams_cross_alone(work.link == Link::Segmented);
                &self.veth
            }
        };
        let (relays, devices): (Vec<Process>, [&str; 2]) = match work.link {
            Link::Long(round_trip) => (vec![delay::lengthen(pair, round_trip)], delay::DEVICES),
            Link::Lossy => (delay::through_wirefilter(pair), delay::DEVICES),
            _ => (Vec::new(), [Pair::DEVICE; 2]),
        };
        let [client, server] = work.addresses();
        let ends = [(&pair.client, client, server), (&pair.server, server, client)];
        for ((host, own, other), device) in ends.into_iter().zip(devices) {
            host.shell(&format!(
                "ip route replace {other} dev {device} src {own} congctl {}",
                work.congestion
            ));
        }
        Prepared { pair, _relays: relays }
    }
}
