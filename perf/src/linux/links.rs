//! Sets up the link that a work runs on.

use ringperf_testbed::{Pair, Process};

use super::delay;
use super::works::{Link, Work};

/// The card-like pair is made when it is first needed, since that takes root.
#[derive(Default)]
pub struct Links {
    veth: Pair,
    card: Option<Pair>,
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
        let pair: &Pair = if work.link == Link::Card {
            self.card.get_or_insert_with(|| Pair::card_like(cores()))
        } else {
            self.veth.on_both(&format!("ip link set {} mtu {}", Pair::DEVICE, work.mtu));
            self.veth.make_datagrams_cross_alone(work.link == Link::Segmented);
            &self.veth
        };
        let (relays, devices): (Vec<Process>, [&str; 2]) = match work.link {
            Link::Long(round_trip) => (vec![delay::lengthen(pair, round_trip)], delay::DEVICES),
            Link::Lossy => (delay::through_wirefilter(pair), delay::DEVICES),
            _ => (Vec::new(), [Pair::DEVICE; 2]),
        };
        let ends = [(&pair.client, Pair::CLIENT, Pair::SERVER), (&pair.server, Pair::SERVER, Pair::CLIENT)];
        for ((host, own, other), device) in ends.into_iter().zip(devices) {
            host.shell(&format!(
                "ip route replace {other} dev {device} src {own} congctl {}",
                work.congestion
            ));
        }
        Prepared { pair, _relays: relays }
    }
}
