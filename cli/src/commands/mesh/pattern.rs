//! Which host sends to which, in each round.

/// A sender and its receiver, by their places in the HOSTS file.
pub type Route = (usize, usize);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pattern {
    Pairs,
    Serial,
    All,
    Incast(usize),
    Ring,
}

impl Pattern {
    pub fn parse(text: &str, names: &[&str]) -> Result<Self, String> {
        match (text, text.strip_prefix("incast:")) {
            ("pairs", _) => Ok(Self::Pairs),
            ("serial", _) => Ok(Self::Serial),
            ("all", _) => Ok(Self::All),
            ("ring", _) => Ok(Self::Ring),
            (_, Some(name)) => (names.iter().position(|known| *known == name).map(Self::Incast))
                .ok_or_else(|| format!("a NAME from the list of hosts, which has no '{name}'")),
            _ => Err("pairs, serial, all, ring or incast:NAME".into()),
        }
    }

    pub fn rounds(self, hosts: usize) -> usize {
        match self {
            Self::Pairs => 2 * (hosts.next_multiple_of(2) - 1),
            Self::Serial => self.pairs(hosts),
            _ => 1,
        }
    }

    /// Whether its point is the load of all its tests together.
    pub fn is_one_round(self) -> bool {
        !matches!(self, Self::Pairs | Self::Serial)
    }

    pub fn pairs(self, hosts: usize) -> usize {
        match self {
            Self::Pairs | Self::Serial | Self::All => hosts * (hosts - 1),
            Self::Incast(_) => hosts - 1,
            Self::Ring => hosts,
        }
    }

    /// The pairs that are left when only the hosts that are `live` take part.
    pub fn pairs_among(self, live: &[bool]) -> usize {
        let count = live.iter().filter(|&&live| live).count();
        match self {
            Self::Pairs | Self::Serial | Self::All => count * count.saturating_sub(1),
            _ => self.routes(live.len(), 0).into_iter().filter(|&(from, to)| live[from] && live[to]).count(),
        }
    }

    pub fn routes(self, hosts: usize, round: usize) -> Vec<Route> {
        let others = |host: usize| (0..hosts).filter(move |&other| other != host);
        match self {
            Self::All => (0..hosts).flat_map(|from| others(from).map(move |to| (from, to))).collect(),
            Self::Incast(to) => others(to).map(|from| (from, to)).collect(),
            Self::Ring => (0..hosts).map(|from| (from, (from + 1) % hosts)).collect(),
            Self::Serial => {
                let from = round / (hosts - 1);
                others(from).nth(round % (hosts - 1)).map(|to| (from, to)).into_iter().collect()
            }
            Self::Pairs => {
                // A round-robin tournament: one host stays while the others rotate. Of an odd number, one rests.
                let (circle, turn) = (hosts.next_multiple_of(2) - 1, round / 2);
                let facing = |step: usize| ((turn + step) % circle, (turn + circle - step) % circle);
                let matches = (1..=circle / 2).map(facing).chain((circle < hosts).then_some((turn, circle)));
                matches.map(|(one, other)| if round % 2 == 1 { (other, one) } else { (one, other) }).collect()
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    #[test]
    fn pairs_has_every_ordered_pair_once_and_no_host_twice_in_a_round() {
        for hosts in (2..20).chain([64, 101]) {
            let mut seen = Vec::new();
            for round in 0..Pattern::Pairs.rounds(hosts) {
                let routes = Pattern::Pairs.routes(hosts, round);
                let busy: HashSet<usize> = routes.iter().flat_map(|&(from, to)| [from, to]).collect();
                assert_eq!((routes.len(), busy.len()), (hosts / 2, hosts / 2 * 2));
                seen.extend(routes);
            }
            seen.sort_unstable();
            assert_eq!(seen, Pattern::All.routes(hosts, 0));
        }
    }

    #[test]
    fn serial_has_every_ordered_pair_in_a_round_of_its_own() {
        let rounds = (0..Pattern::Serial.rounds(5)).map(|round| Pattern::Serial.routes(5, round));
        assert!(rounds.eq(Pattern::All.routes(5, 0).into_iter().map(|route| vec![route])));
    }

    #[test]
    fn the_other_patterns_are_one_round() {
        let routes = |text| Pattern::parse(text, &["a", "b", "c"]).unwrap().routes(3, 0);
        assert_eq!(routes("ring"), [(0, 1), (1, 2), (2, 0)]);
        assert_eq!(routes("incast:b"), [(0, 1), (2, 1)]);
        assert_eq!(routes("all"), [(0, 1), (0, 2), (1, 0), (1, 2), (2, 0), (2, 1)]);
    }
}
