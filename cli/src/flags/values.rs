//! The kinds of value that flags take. A parser's error says what is allowed.

use std::fmt::Display;
use std::net::Ipv6Addr;
use std::ops::RangeInclusive;
use std::str::FromStr;
use std::time::Duration;

use ringperf_engine::{BitRate, ByteCount, LocalAddress, PacketRate, Rate, Share};

pub type Allowed = String;

/// Ten years.
const MAX_SECONDS: f64 = 315_360_000.0;

pub fn integer<T: FromStr + PartialOrd + Display>(
    range: RangeInclusive<T>,
) -> impl Fn(&str) -> Result<T, Allowed> {
    move |text| {
        let number = text.parse().ok().filter(|number| range.contains(number));
        number.ok_or_else(|| format!("a whole number from {} to {}", range.start(), range.end()))
    }
}

/// Hex with `0x`, octal with `0`, or decimal.
fn c_integer(text: &str) -> Option<u32> {
    match text.strip_prefix("0x").or(text.strip_prefix("0X")) {
        Some(hex) => u32::from_str_radix(hex, 16).ok(),
        None => u32::from_str_radix(text, if text.starts_with('0') { 8 } else { 10 }).ok(),
    }
}

pub fn size(range: RangeInclusive<u64>) -> impl Fn(&str) -> Result<ByteCount, Allowed> {
    move |text| {
        let most =
            if *range.end() == u64::MAX { "or more".to_owned() } else { format!("to {}", range.end()) };
        let size = text.parse().ok().filter(|size: &ByteCount| range.contains(&size.0));
        size.ok_or_else(|| format!("{} {most} bytes, with an optional K, M, G or T (by 1024)", range.start()))
    }
}

pub fn blocks(text: &str) -> Result<u64, Allowed> {
    size(1..=u64::MAX)(text)
        .map(|count| count.0)
        .map_err(|_| "a count above 0, with an optional K, M or G (by 1024)".into())
}

pub fn bit_rate(text: &str) -> Result<BitRate, Allowed> {
    text.parse().map_err(|_| "bits a second, with an optional K, M, G or T (by 1000), such as 2.5G".into())
}

pub fn rate(text: &str) -> Result<Rate, Allowed> {
    let rate = match text.strip_suffix("pps") {
        Some(packets) => packets.parse().ok().filter(|&rate| rate != PacketRate(0)).map(Rate::Packets),
        None => {
            text.parse().ok().map(|rate| if rate == BitRate(0) { Rate::Unlimited } else { Rate::Bits(rate) })
        }
    };
    rate.ok_or_else(|| "bits a second (10M, 2.5G), packets a second (1000pps), or 0 for no limit".into())
}

fn time_in(text: &str, unit: f64) -> Option<Duration> {
    let number: f64 = text.parse().ok().filter(|number| (0.0..=MAX_SECONDS).contains(&(number * unit)))?;
    // Zero often means "no limit", so nothing else may round to it.
    Some(Duration::from_secs_f64((number * unit).abs())).filter(|time| !time.is_zero() || number == 0.0)
}

pub fn seconds(text: &str) -> Result<Duration, Allowed> {
    time_in(text, 1.0).ok_or_else(|| "seconds, from 0 up, such as 10 or 0.5".into())
}

pub fn positive_seconds(text: &str) -> Result<Duration, Allowed> {
    time_in(text, 1.0)
        .filter(|time| !time.is_zero())
        .ok_or_else(|| "seconds above 0, such as 10 or 0.5".into())
}

pub fn millis(text: &str) -> Result<Duration, Allowed> {
    time_in(text, 1e-3).ok_or_else(|| "milliseconds, from 0 up".into())
}

pub fn positive_millis(text: &str) -> Result<Duration, Allowed> {
    millis(text).ok().filter(|time| !time.is_zero()).ok_or_else(|| "milliseconds above 0".into())
}

/// A time with its unit: `1ms`, `250us`, `2s`.
pub fn time_with_unit(text: &str) -> Option<Duration> {
    let units = [("ms", 1e-3), ("us", 1e-6), ("µs", 1e-6), ("ns", 1e-9), ("s", 1.0)];
    let with_unit =
        units.iter().find_map(|&(suffix, unit)| Some(time_in(text.strip_suffix(suffix)?.trim(), unit)));
    with_unit.unwrap_or_else(|| time_in(text, 1.0).filter(Duration::is_zero))
}

/// `None` for no intervals.
pub fn interval(text: &str) -> Result<Option<Duration>, Allowed> {
    match time_in(text, 1.0) {
        Some(time) if time.is_zero() => Ok(None),
        Some(time) if time >= Duration::from_millis(1) => Ok(Some(time)),
        _ => Err("seconds, from 0.001 up, or 0 for no intervals".into()),
    }
}

/// A percentage. The sign is needed, since `0.1` could mean either of two things.
pub fn percentage(text: &str) -> Result<Share, Allowed> {
    let number = text.strip_suffix('%').or(Some(text).filter(|text| text.parse() == Ok(0.0)));
    let number = number
        .and_then(|number| number.trim().parse::<f64>().ok())
        .filter(|number| (0.0..=100.0).contains(number));
    number
        .map(|number| Share(number / 100.0))
        .ok_or_else(|| "a percentage from 0% to 100%, with its sign, such as 0.1%".into())
}

/// The first port, and how many there are.
pub fn ports(text: &str) -> Result<(u16, u16), Allowed> {
    let (first, last) = text.split_once('-').unwrap_or((text, text));
    match (first.parse::<u16>(), last.parse::<u16>()) {
        (Ok(first @ 1..), Ok(last)) if last >= first && last - first < 1024 => Ok((first, last - first + 1)),
        _ => Err("a port from 1 to 65535, or a range of up to 1024, such as 5001-5008".into()),
    }
}

pub fn cores(text: &str) -> Result<Vec<usize>, Allowed> {
    let allowed = ringperf_engine::host::pinnable_cores();
    let range = |part: &str| {
        let (first, last) = part.split_once('-').unwrap_or((part, part));
        Some(first.trim().parse().ok()?..=last.trim().parse().ok()?).filter(
            |range: &RangeInclusive<usize>| {
                !range.is_empty() && range.clone().all(|core| allowed.contains(&core))
            },
        )
    };
    let ranges: Option<Vec<_>> = text.split(',').map(range).collect();
    ranges
        .map(|ranges| ranges.into_iter().flatten().collect())
        .ok_or_else(|| format!("a list such as 2,4-7 of the cores that this process may use: {allowed:?}"))
}

/// A host, and the interface after its `%`.
pub fn host(text: &str) -> Result<(String, Option<String>), Allowed> {
    let is_one_host = |host: &str| !host.contains(':') || (host.starts_with('[') && host.ends_with(']'));
    let with_port =
        text.rsplit_once(':').filter(|(host, port)| is_one_host(host) && port.parse::<u16>().is_ok());
    if let Some((host, port)) = with_port {
        return Err(format!("a host without a port; the port has its own flag: {host} -p {port}"));
    }
    let text = text.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')).unwrap_or(text);
    match text.split_once('%') {
        None if !text.is_empty() && !text.starts_with('-') => Ok((text.into(), None)),
        Some((host, device)) if !host.is_empty() && !device.is_empty() => {
            Ok((host.into(), Some(device.into())))
        }
        _ => Err("a host name or address, with an optional %DEVICE".into()),
    }
}

/// `ADDRESS[:PORT][%DEVICE]`, with an IPv6 address in brackets if it has a port.
pub fn local_address(text: &str) -> Result<LocalAddress, Allowed> {
    let parse = || {
        let (rest, mut device) = match text.rsplit_once('%').filter(|(_, device)| !device.contains(']')) {
            Some((rest, device)) => (rest, Some(device)),
            None => (text, None),
        };
        let (mut host, port) = match rest.strip_prefix('[') {
            Some(rest) => rest.split_once(']').map(|(host, port)| {
                (host, Some(port.strip_prefix(':').unwrap_or(port)).filter(|port| !port.is_empty()))
            })?,
            None if rest.parse::<Ipv6Addr>().is_ok() => (rest, None),
            None => rest.split_once(':').map_or((rest, None), |(host, port)| (host, Some(port))),
        };
        if let Some((address, zone)) = host.split_once('%') {
            (host, device) = (address, Some(zone));
        }
        let mut local = LocalAddress::default();
        local.port = port.map(str::parse).transpose().ok()?.filter(|&port| port != 0);
        local.host = Some(host.to_owned()).filter(|host| !host.is_empty());
        local.device = device.map(str::to_owned);
        Some(local).filter(|local| *local != LocalAddress::default() && device != Some(""))
    };
    parse().ok_or_else(|| "ADDRESS[:PORT][%DEVICE], such as 192.0.2.1:6000%eth0 or [2001:db8::1]:6000".into())
}

/// The type-of-service byte that a name stands for.
fn named_tos(name: &str) -> Option<u8> {
    let name = name.to_ascii_lowercase();
    let code_point = match name.as_bytes() {
        [b'c', b's', class @ b'0'..=b'7'] => (class - b'0') * 8,
        [b'a', b'f', class @ b'1'..=b'4', drop @ b'1'..=b'3'] => (class - b'0') * 8 + (drop - b'0') * 2,
        b"ef" => 46,
        b"va" => 44,
        b"le" | b"reliability" => 1,
        b"throughput" => 2,
        b"lowdelay" => 4,
        b"nqb" => 5,
        b"nqb2" => 45,
        b"ac_be" | b"none" => 0,
        b"ac_bk" => 8,
        b"ac_vi" => 40,
        b"ac_vo" => 48,
        b"lowcost" => return Some(2),
        _ => return None,
    };
    Some(code_point << 2)
}

pub fn tos(text: &str) -> Result<u8, Allowed> {
    let number = || c_integer(text)?.try_into().ok();
    named_tos(text).or_else(number).ok_or_else(|| {
        "0 to 255 in decimal, octal (020) or hex (0x10), or a name such as ef, af41, cs1".into()
    })
}

/// Returns the whole type-of-service byte.
pub fn dscp(text: &str) -> Result<u8, Allowed> {
    let number =
        || c_integer(text).filter(|&code_point| code_point < 64).map(|code_point| (code_point as u8) << 2);
    named_tos(text).or_else(number).ok_or_else(|| "0 to 63, or a name such as ef, af41, cs1".into())
}

pub fn flow_label(text: &str) -> Result<u32, Allowed> {
    c_integer(text).filter(|label| (1..=0xF_FFFF).contains(label)).ok_or_else(|| "1 to 0xfffff".into())
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    #[test]
    fn local_addresses_take_a_port_and_a_device() {
        let cases = [
            ("10.0.0.1:6000%eth0", Some("10.0.0.1"), Some(6000), Some("eth0")),
            ("ff02::1%eth0", Some("ff02::1"), None, Some("eth0")),
            ("[fe80::1%eth0]:7", Some("fe80::1"), Some(7), Some("eth0")),
            ("[::1]:7%lo", Some("::1"), Some(7), Some("lo")),
            ("%lo", None, None, Some("lo")),
        ];
        for (text, host, port, device) in cases {
            let found = local_address(text).unwrap();
            assert_eq!((found.host.as_deref(), found.port, found.device.as_deref()), (host, port, device));
        }
        assert!(["", "a:b", "[::1", "a%", "a:70000"].iter().all(|text| local_address(text).is_err()));
    }

    #[test]
    fn service_types_have_three_bases_and_names() {
        assert_eq!(["0x10", "020", "16", "lowdelay"].map(tos), [16; 4].map(Ok));
        assert_eq!([dscp("46"), dscp("EF"), tos("ef"), dscp("af41")], [0xB8, 0xB8, 0xB8, 0x88].map(Ok));
        assert!(tos("256").is_err() && dscp("64").is_err() && tos("09").is_err());
    }

    #[test]
    fn thresholds_need_their_unit_unless_they_are_zero() {
        assert_eq!((percentage("0.5%"), percentage("0")), (Ok(Share(0.005)), Ok(Share(0.0))));
        assert_eq!(time_with_unit("250us"), Some(Duration::from_micros(250)));
        assert!(percentage("0.1").is_err() && time_with_unit("1").is_none() && seconds("1e-12").is_err());
    }

    proptest! {
        #![proptest_config(crate::seeded())]
        #[test]
        fn what_is_accepted_is_in_range(text in "[-+0-9.e%:\\[\\]xmsnai]{0,8}") {
            prop_assert!(seconds(&text).ok().is_none_or(|time| time.as_secs_f64() <= MAX_SECONDS));
            prop_assert!(ports(&text).ok().is_none_or(|(first, count)| first.checked_add(count - 1).is_some()));
            prop_assert!(percentage(&text).ok().is_none_or(|share| (0.0..=1.0).contains(&share.0)));
            prop_assert!(local_address(&text).ok().is_none_or(|local| local.port != Some(0)));
        }
    }
}
