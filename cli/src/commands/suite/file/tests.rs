use std::time::Duration;

use proptest::prelude::*;
use ringperf_engine::Length;

use super::*;
use crate::Dialect;

const FILE: &str = r#"repeat = 3
flags = "-t 2"
assert = "rate>=1M,loss<=1%"
tolerance = "10%"

[[test]]
name = "bulk"

[[test]]
name = "voice"
flags = ["-u", "-b", "1M", "-t", "5"]
assert = "loss<=0.1%,outage<=50ms"
tolerance.jitter = "150%"
repeat = 1
"#;

fn parsed(bytes: impl AsRef<[u8]>) -> Result<Suite, String> {
    parse_bytes(bytes.as_ref(), &SharedFlags::new(Dialect::Classic, vec!["--loopback".into()]).unwrap())
}

#[test]
fn a_test_has_the_defaults_that_suit_it_and_that_it_does_not_replace() {
    let windows = format!("\u{feff}{}", FILE.replace('\n', "\r\n"));
    let utf16: Vec<u8> = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for bytes in [FILE.as_bytes(), windows.as_bytes(), &utf16] {
        let suite = parsed(bytes).unwrap();
        let [bulk, voice] = &suite.tests[..] else { panic!("there are two tests") };
        let asserted = |test: &Test| {
            test.options.gate.assertions.iter().map(Assertion::text).collect::<Vec<_>>().join(",")
        };
        assert_eq!([asserted(bulk), asserted(voice)], ["rate>=1M", "rate>=1M,loss<=0.1%,outage<=50ms"]);
        assert_eq!([bulk.repeat, voice.repeat], [3, 1]);
        assert_eq!(
            [bulk.options.plan.length, voice.options.plan.length],
            [2, 5].map(|seconds| Length::Time(Duration::from_secs(seconds)))
        );
        assert!(voice.options.plan.outages && suite.warnings.is_empty());
        assert_eq!(bulk.tolerances, [(Metric::Rate, Share(0.1))]);
        assert_eq!(voice.tolerances[1..3], [(Metric::Loss, Share(0.1)), (Metric::Jitter, Share(1.5))]);
    }
}

#[test]
fn a_threshold_replaces_only_the_default_on_its_own_side() {
    for (own, expected) in
        [("rate<=9M", "rate>=5M,rate<=9M"), ("rate>1M", "rate<20M,rate>1M"), ("rate=1M", "rate=1M")]
    {
        let suite =
            parsed(format!("assert = 'rate>=5M,rate<20M'\n[[test]]\nname = 'a'\nassert = '{own}'")).unwrap();
        let asserted: Vec<_> = suite.tests[0].options.gate.assertions.iter().map(Assertion::text).collect();
        assert_eq!(asserted.join(","), expected);
    }
}

#[test]
fn a_mistake_is_named_with_its_line() {
    let cases = [
        ("flag = '-u'", "unknown key `flag`"),
        ("flags = -u", "in 'flags = -u'"),
        ("flags = “-u”", "straight quotes"),
        ("flags = '--speed 1'", "flag '--speed'"),
        ("flags = '-t soon'", "invalid value 'soon'"),
        ("flags = '–u'", "plain hyphens"),
        ("flags = '-t 0'", "never end"),
        ("flags = '--repeat 3'", "repeat = 3"),
        ("flags = '-F /no/such/file'", "/no/such/file"),
        ("flags = '--find-rate --frame-sizes 10'", "--frame-sizes"),
        ("flags = '-S \"1'", "not closed"),
        ("assert = 'rate>fast'", "invalid assertion"),
        ("assert = 'jitter<=1ms'", "does not measure jitter"),
        ("tolerance = '100%'", "name the figures"),
        ("tolerance = 5", "percentage in quotes"),
        ("tolerance = { jiter = '5%' }", "'jiter' is no figure"),
        ("tolerance = { jitter = '5%' }", "does not measure jitter"),
        ("repeat = 0", "from 1 to"),
        ("name = 'again'", "duplicate key"),
        ("[[test]]", "has no name"),
        ("[[tests]]", "begin each test with [[test]]"),
        ("[defaults]", "at the top"),
    ];
    for (line, cause) in cases {
        let problem = parsed(format!("[[test]]\nname = 'a'\n\n{line}\n")).err().expect(line);
        assert!(problem.starts_with("line 4: ") && problem.contains(cause), "{line}: {problem}");
    }
    let whole: [(&[u8], &str); 6] = [
        (b"", "line 1: the file has no test"),
        (b"[test]\nname = 'a'", "begin each test with [[test]]"),
        (b"[[test]]\nname = 'a'\n[[test]]\nname = 'a '", "line 4: the name 'a' is a duplicate of line 2"),
        (b"\nassert = 'p99<1ms'\n[[test]]\nname = 'a'", "line 2: no test measures p99"),
        (b"[[test]]\nname = 'Z\xfcrich'", "line 2: the name is not in UTF-8"),
        (
            b"repeat = 6000\n[[test]]\nname = 'a'\n[[test]]\nname = 'b'",
            "line 4: the suite has over 10000 runs",
        ),
    ];
    for (bytes, cause) in whole {
        let problem = parsed(bytes).err().expect(cause);
        assert!(problem.contains(cause), "{cause}: {problem}");
    }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 64, ..crate::seeded() })]
    #[test]
    fn a_slip_anywhere_is_read_or_has_a_line_of_the_file(place in 0..FILE.len(), slip in "[ -~é]") {
        if let Err(problem) = parsed(format!("{}{slip}{}", &FILE[..place], &FILE[place + 1..])) {
            let line: usize = problem["line ".len()..].split(':').next().unwrap().parse().unwrap();
            prop_assert!(line <= FILE.lines().count() + 1, "{}", problem);
        }
    }
}
