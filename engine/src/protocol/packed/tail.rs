//! How ringperf's extended settings say what only ringperf can do: by flags, and in a tail behind them.

use std::time::Duration;

use crate::plan::SizeMix;
use crate::protocol::extras::Extras;
use crate::reconnect::Replies;
use crate::units::ByteCount;
use crate::wire::fields::{Fields, FieldsMut, saturate_u32};
use crate::wire::pattern::Seed;

const VERIFY: u8 = 8;
const REPLIES: u8 = 16;
const MIX: u8 = 32;
const PARTS_AT: usize = 12;

pub(super) fn flags(extras: &Extras) -> u8 {
    let all =
        [(extras.seed.is_some(), VERIFY), (extras.replies.is_some(), REPLIES), (extras.mix.is_some(), MIX)];
    all.iter().filter(|(on, _)| *on).map(|(_, flag)| flag).sum()
}

pub(super) fn encode(extras: &Extras) -> Vec<u8> {
    let mut tail = vec![0; if extras.any() { PARTS_AT } else { 0 }];
    if let Some(Replies { size, hold }) = extras.replies {
        tail.put_u32(0, saturate_u32(size.0));
        tail.put_u32(4, saturate_u32(hold.as_micros() as u64));
    }
    if let Some(mix) = extras.mix {
        tail.put_u16(8, mix.window());
        tail.put_u16(10, mix.parts().count() as u16);
        tail.extend(mix.parts().flat_map(|(size, weight)| ((size.0 as u32) << 16 | weight).to_be_bytes()));
    }
    tail
}

/// The test's ID is its seed. `None` if the mix is not valid.
pub(super) fn decode(flags: u8, test: u64, tail: &[u8]) -> Option<Extras> {
    let mix = || {
        let parts = tail.get(PARTS_AT..)?.chunks_exact(4).take(tail.u16_at(10).into());
        let parts: Vec<_> =
            parts.map(|part| (ByteCount(part.u16_at(0).into()), part.u16_at(2).into())).collect();
        Some(SizeMix::new(&parts).ok()?.with_window(tail.u16_at(8)))
    };
    let (size, hold) = (ByteCount(tail.u32_at(0).into()), Duration::from_micros(tail.u32_at(4).into()));
    Some(Extras {
        seed: (flags & VERIFY != 0).then_some(Seed(test)),
        mix: if flags & MIX != 0 { Some(mix()?) } else { None },
        replies: (flags & REPLIES != 0).then_some(Replies { size, hold }),
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    proptest! {
        #![proptest_config(crate::seeded())]
        #[test]
        fn extras_cross_whole(
            test: u64, verify: bool, replies: Option<(u32, u32)>, weights in prop::collection::vec(1u32..60, 0..=16), window in 1u16..500,
        ) {
            let parts: Vec<_> = (1..).map(|step| ByteCount(step * 4000)).zip(weights).collect();
            let extras = Extras {
                seed: verify.then_some(Seed(test)),
                mix: SizeMix::new(&parts).ok().map(|mix| mix.with_window(window)),
                replies: replies.map(|(size, hold)| Replies { size: ByteCount(size.into()), hold: Duration::from_micros(hold.into()) }),
            };
            prop_assert_eq!(decode(flags(&extras), test, &encode(&extras)), Some(extras));
        }
    }
}
