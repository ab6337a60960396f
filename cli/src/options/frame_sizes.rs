//! `--frame-sizes`. What a frame has room for is known only with the server's IP version.

use ringperf_engine::{ByteCount, Client, SizeMix, TestPlan};

use crate::Dialect;
use crate::failure::Failure;
use crate::flags::values::{Allowed, integer};
use crate::report::frame_headers;

const IMIX: &str = "64:7,570:4,1518:1";

/// Ethernet frames, with their checksum.
#[derive(Clone, Debug, Default, PartialEq)]
pub enum FrameSizes {
    #[default]
    AsPlanned,
    /// A search for each.
    Each(Vec<ByteCount>),
    /// All in one stream, with their weights.
    Mix(Vec<(ByteCount, u32)>),
}

impl FrameSizes {
    pub fn parse(text: &str) -> Result<Self, Allowed> {
        let text = if text.trim().eq_ignore_ascii_case("imix") { IMIX } else { text };
        let size = |size: &str| integer(64..=65_535)(size.trim()).ok().map(ByteCount);
        let part = |part: &str| {
            let (frame, weight) = part.split_once(':')?;
            Some((size(frame)?, integer(1..=u32::MAX)(weight.trim()).ok()?))
        };
        if text.contains(':') {
            let allowed = || {
                format!(
                    "imix, or frame sizes from 64 to 65535 that each have a weight above 0, such as {IMIX}"
                )
            };
            return text.split(',').map(part).collect::<Option<_>>().map(Self::Mix).ok_or_else(allowed);
        }
        let allowed =
            || "frame sizes from 64 to 65535 with commas between, such as 64,512,1518, or imix".into();
        text.split(',').map(size).collect::<Option<_>>().map(Self::Each).ok_or_else(allowed)
    }

    pub fn is_mix(&self) -> bool {
        matches!(self, Self::Mix(_))
    }

    /// The plan of each test that they make of `plan`. It may ask a name server.
    pub fn plans(&self, plan: &TestPlan, dialect: Dialect) -> Result<Vec<TestPlan>, Failure> {
        let failed = |error| Failure::engine(&error, dialect);
        let headers =
            || Client::new(plan.clone()).and_then(|client| client.peer()).map(frame_headers).map_err(failed);
        let payload = |frame: ByteCount, headers: ByteCount, least: ByteCount| match frame < least + headers {
            true => Err(Failure::usage(format_args!(
                "invalid value '{}' for --frame-sizes: this test's headers need frames of {} bytes or more",
                frame.0,
                (least + headers).0
            ))),
            false => Ok(ByteCount(frame.0 - headers.0)),
        };
        let mut own = plan.clone();
        match self {
            Self::AsPlanned => Ok(vec![own]),
            Self::Each(frames) => {
                let headers = headers()?;
                let with_size = |&frame| {
                    own.block_size = Some(payload(frame, headers, plan.min_block_size())?);
                    Ok(own.clone())
                };
                frames.iter().map(with_size).collect()
            }
            Self::Mix(frames) => {
                let headers = headers()?;
                let part = |&(frame, weight)| Ok((payload(frame, headers, SizeMix::SMALLEST)?, weight));
                let parts = frames.iter().map(part).collect::<Result<Vec<_>, Failure>>()?;
                own.mix = Some(SizeMix::new(&parts).map_err(failed)?);
                Ok(vec![own])
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    proptest! {
        #![proptest_config(crate::seeded())]
        #[test]
        fn a_list_and_a_mix_are_read_as_written(parts in prop::collection::vec((64u64..65_536, 1u32..), 1..9)) {
            let text = |each: fn(&(u64, u32)) -> String| parts.iter().map(each).collect::<Vec<_>>().join(", ");
            let mix: Vec<_> = parts.iter().map(|&(size, weight)| (ByteCount(size), weight)).collect();
            let list = FrameSizes::Each(mix.iter().map(|part| part.0).collect());
            prop_assert_eq!(FrameSizes::parse(&text(|part| part.0.to_string())), Ok(list));
            prop_assert_eq!(FrameSizes::parse(&text(|part| format!("{}:{}", part.0, part.1))), Ok(FrameSizes::Mix(mix)));
        }
    }
}
