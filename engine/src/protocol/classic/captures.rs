//! Bytes captured from each generation of real iperf, and what they must be read as.

use std::time::Duration;

use super::datagram::recognise;
use super::opening::Opening;
use super::server_report::ServerReport;
use super::settings::{Amount, Callback, Settings};
use crate::units::{BitRate, ByteCount};
use crate::wire::datagram::{Header, Layout};

/// The captured words, filled up to 200 bytes with iperf's pattern.
fn bytes(words: &str) -> Vec<u8> {
    let mut bytes: Vec<u8> = words
        .split_whitespace()
        .flat_map(|word| u32::from_str_radix(word, 16).unwrap().to_be_bytes())
        .collect();
    bytes.extend((bytes.len()..200).map(|index| b'0' + (index % 10) as u8));
    bytes
}

const PLAIN_2_0_5: &str = "00000001 6b27263b 000aa487 00000000 00000001 00001389 00000000 000f4240 ffffff9c";
const DUAL_2_0_5: &str = "00000001 6b27263e 000577cd 80000001 00000001 0000138a 00000000 000f4240 ffffff9c";
const OPENER_2_0_13: &str = "00000000 6b272654 0006a4ab 32333435 c8000001 00000001 0000138a 00000000 32333435 \
    ffffff9c 00000001 0000001c 00000000 00020000 000d0003 00000000 000f4240";
const REVERSE_2_1_8: &str = "00000001 6b27266d 0008f9b5 00000000 6c010098 00000001 00001389 00000000 00000000 \
    ffffff9c 00000000 00000000 04000000 00020001 00080003 00000000 000f4240 00000000";

#[test]
fn each_generation_of_sender_is_recognised() {
    let cases = [
        ("2.0.5", PLAIN_2_0_5, Layout::Id32, 1),
        ("2.0.5 -d", DUAL_2_0_5, Layout::Id32, 1),
        ("2.0.5 -C", "00000001 6b272641 0007ef24", Layout::Id32, 1),
        ("2.0.13", "00000001 6b272651 000b17da 00000000 08000000", Layout::Id64, 1),
        ("2.1.8", "00000001 6b27265f 0006082d 00000000 48010098 00000001 00001389", Layout::Id64, 0),
        ("2.1.8 -C", "00000001 6b272664 000eb5a8 00000000", Layout::Id32Padded, 0),
        ("2.2.1", "00000001 6b27267b 000ae59d 00000000 480100a0 00000001 00001389", Layout::Id64, 0),
    ];
    for (name, words, layout, expected) in cases {
        let dialect = recognise(&bytes(words));
        assert_eq!(dialect.layout, layout, "{name}");
        let header = dialect.decode(&bytes(words), 0);
        assert!(
            matches!(header, Header::Data { sequence, .. } if sequence == expected),
            "{name}: {header:?}"
        );
    }
}

#[test]
fn each_generation_ends_with_the_total_that_its_own_server_prints() {
    let cases = [
        ("ffffffa9 6b27263c 000ad0f1 00000000 00000001 00001389", 87, false),
        ("ffffffaa 6b272652 000b44ec ffffffff 08000000", 86, false),
        ("ffffffa7 6b272660 00066477 ffffffff 48010098 00000001 00001389", 89, true),
        ("ffffffa8 6b27267c 000b4199 ffffffff 480100a0 00000001 00001389", 88, true),
    ];
    for (words, expected, is_counted) in cases {
        let header = recognise(&bytes(words)).decode(&bytes(words), 80);
        assert!(
            matches!(header, Header::Fin { total, counted, .. } if (total, counted) == (expected, is_counted))
        );
    }
}

#[test]
fn udp_settings_of_each_generation_are_read() {
    let one_second = Amount::Time(Duration::from_secs(1));
    for words in [DUAL_2_0_5, OPENER_2_0_13] {
        let found = Settings::from_udp(&bytes(words));
        assert_eq!((found.callback, found.port, found.amount), (Some(Callback::Now), 5002, one_second));
        assert_eq!((found.rate, found.wants_ack), (Some(BitRate(1_000_000)), words == OPENER_2_0_13));
    }
    assert_eq!(Settings::from_udp(&bytes(PLAIN_2_0_5)).callback, None);
    let reverse = Settings::from_udp(&bytes(REVERSE_2_1_8));
    assert_eq!((reverse.reverse, reverse.callback, reverse.version), (true, None, Some([2, 1, 8])));
    // Real servers take this payload for a request for trip times.
    assert_eq!(Settings::from_udp(&bytes("00000001 6b272664 000eb5a8 00000000")), Settings::default());
}

#[test]
fn payload_digits_in_the_rate_of_2_0_13_are_no_rate() {
    for words in [OPENER_2_0_13, DUAL_2_0_5] {
        assert_eq!(Settings::from_udp(&bytes(&words.replace("000f4240", "32333435"))).rate, None);
    }
}

#[test]
fn the_settings_datagram_of_2_0_13_is_not_data() {
    let opener = bytes(OPENER_2_0_13);
    assert_eq!(recognise(&opener).decode(&opener, 0), Header::Other);
}

#[test]
fn tcp_headers_of_each_generation_are_read() {
    let tail = "00000000 00000000 00000000 00020001 00080003 00000000 00000000 00000000 00000000";
    let cases = [
        ("00000000 00000002 00001389 00000000 00020800 00040000".to_owned(), None),
        ("88000000 00000001 0000138a 00000000 36373839 00040000".to_owned(), Some(Callback::Afterwards)),
        (format!("c0010078 00000001 0000138a 00000000 00000000 00040000 {tail}"), Some(Callback::Afterwards)),
        (format!("40010080 00000002 00001389 00000000 00000000 00040000 {tail} 00000000"), None),
    ];
    for (words, callback) in cases {
        let Ok(Opening::Settings(found)) = Opening::read(&bytes(&words)) else { panic!("{words}") };
        assert_eq!((found.callback, found.amount), (callback, Amount::Bytes(ByteCount(256 << 10))));
    }
    assert_eq!(Opening::read(&bytes("08000000")), Ok(Opening::Plain));
}

#[test]
fn the_report_of_each_generation_of_server_is_read() {
    let delay = "00000000 00000008 00000000 0000007c 00000000 00000b0b 00000000 0000001f 00002fb4 0000af8f 00000000 \
        00000001 00000059 00000056 00000001 00000000 00000000 00000000";
    let old = "ffffffa9 6b27263c 000ad0f1 80000000 00000000 0001f392 00000001 00005a8c 00000000 00000000 00000057 \
        00000000 000000b9";
    let new = format!(
        "00000000 00000000 00000000 00000000 88000000 00000000 0001ff0e 00000001 00005bef 00000000 00000000 \
         00000059 00000000 00000003 {delay}"
    );
    for (words, total, jitter) in [(old, 87, 185), (&new, 89, 3)] {
        let report = ServerReport::decode(&bytes(words)).unwrap();
        assert_eq!((report.total, report.lost, report.bytes), (total, 0, ByteCount(total * 1470)));
        assert_eq!((report.jitter.as_micros(), report.duration.as_millis()), (jitter, 1023));
    }
}
