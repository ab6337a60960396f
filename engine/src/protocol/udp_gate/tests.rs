use std::net::SocketAddr;
use std::time::Duration;

use super::*;
use crate::plan::ServerAuth;
use crate::protocol::classic::datagram::bare_header;
use crate::units::Stamp;
use crate::wire::datagram::Layout;

const CONTROL: &str = "198.18.0.1:4000";
const POOL: &str = "198.18.0.9:4000";

fn ip(sender: &str) -> IpAddr {
    sender.parse::<SocketAddr>().unwrap().ip()
}

fn secret() -> Secret {
    Secret::of("cookie")
}

fn with_a_channel(plan: &ServerPlan) -> UdpGate<&'static str> {
    let mut gate = UdpGate::new(plan);
    gate.admit(secret(), ip(CONTROL), "test", Moment(1000));
    gate
}

fn send(gate: &mut UdpGate<&'static str>, sender: &str, bytes: &[u8]) -> Sorted<&'static str> {
    let key = (sender.parse().unwrap(), "198.18.1.1".parse().unwrap());
    gate.sort(key, Headers::new(bytes, None, Moment(5000)), Moment(5300))
}

fn hello(stream: u32, proof: u64) -> Vec<u8> {
    ChannelDatagram::Hello { secret: secret(), stream, proof }.encode()
}

fn probe(secret: Secret) -> Vec<u8> {
    ChannelDatagram::Probe { secret, sequence: 7, tos: 0xB8 }.encode()
}

fn opens(sorted: Sorted<&str>, stream: u32) -> bool {
    matches!(sorted, Sorted::Open { hello, test: Some("test"), .. } if hello == Hello::ChannelUdp { stream })
}

fn challenge(sorted: Sorted<&str>) -> u64 {
    let Sorted::Reply(bytes) = sorted else { panic!("no reply") };
    let Some(ChannelDatagram::Challenge(number)) = ChannelDatagram::decode(&bytes) else {
        panic!("no challenge")
    };
    number
}

#[test]
fn a_hello_from_the_control_address_opens_its_stream_once() {
    let mut gate = with_a_channel(&ServerPlan::new(0));
    assert!(opens(send(&mut gate, CONTROL, &hello(3, 0)), 3));
    assert!(matches!(send(&mut gate, "198.18.0.1:4001", &hello(3, 0)), Sorted::Ignore));
    gate.stop_accepting(secret());
    assert!(matches!(send(&mut gate, CONTROL, &hello(4, 0)), Sorted::Ignore));
}

#[test]
fn another_address_has_to_repeat_its_own_challenge() {
    let mut gate = with_a_channel(&ServerPlan::new(0));
    let number = challenge(send(&mut gate, POOL, &hello(0, 0)));
    assert_ne!(challenge(send(&mut gate, "198.18.0.8:4000", &hello(0, number))), number);
    assert_eq!(challenge(send(&mut gate, POOL, &hello(0, number ^ 2))), number);
    assert!(opens(send(&mut gate, POOL, &hello(0, number)), 0));
}

#[test]
fn the_secret_does_not_get_an_address_past_allow() {
    let mut plan = ServerPlan::new(0);
    plan.limits.allow("198.18.0.1").unwrap();
    let mut gate = with_a_channel(&plan);
    for datagram in [hello(0, 0), probe(secret())] {
        assert!(matches!(send(&mut gate, POOL, &datagram), Sorted::Ignore));
    }
}

#[test]
fn probes_are_answered_for_their_test_until_it_ends() {
    let mut gate = with_a_channel(&ServerPlan::new(0));
    gate.stop_accepting(secret());
    let Sorted::ProbeReply { bytes, tos: 0xB8 } = send(&mut gate, POOL, &probe(secret())) else { panic!() };
    let (arrived, held) = (Duration::from_nanos(4000), Duration::from_nanos(300));
    assert_eq!(ChannelDatagram::decode(&bytes), Some(ChannelDatagram::Reply { sequence: 7, arrived, held }));
    assert!(matches!(send(&mut gate, CONTROL, &bytes), Sorted::Ignore));
    assert!(matches!(send(&mut gate, CONTROL, &probe(Secret::of("guess"))), Sorted::Ignore));
    gate.forget(secret());
    assert!(matches!(send(&mut gate, CONTROL, &probe(secret())), Sorted::Ignore));
}

#[test]
fn a_test_gets_only_so_many_answers() {
    let mut gate = with_a_channel(&ServerPlan::new(0));
    let answered =
        (0..20_000).filter(|_| !matches!(send(&mut gate, CONTROL, &probe(secret())), Sorted::Ignore));
    assert_eq!(answered.count(), crate::protocol::allowance::PROBE_BURST as usize);
}

fn at(millis: u64) -> Moment {
    Moment(0) + Duration::from_millis(millis)
}

/// Sorts iperf3 hellos that come at these times as a listener does, and lists what became of them.
fn place(gate: &mut UdpGate<&'static str>, hellos: &[(u64, &str)]) -> Vec<String> {
    let key = |sender: &str| (sender.parse().unwrap(), "198.18.1.1".parse().unwrap());
    let arrival =
        |&(millis, sender): &(u64, &str)| (at(millis), key(sender), Headers::new(b"9876", None, at(millis)));
    let mut due: Vec<(Moment, FlowKey, Headers)> = hellos.iter().map(arrival).collect();
    let mut outcomes = Vec::new();
    while let Some(next) = (0..due.len()).min_by_key(|&index| due[index].0) {
        let (now, key, datagram) = due.remove(next);
        let millis = now.since(Moment(0)).as_millis();
        match gate.sort(key, datagram, now) {
            Sorted::Defer { datagram, until } => due.push((until, key, *datagram)),
            Sorted::Open { test, .. } => outcomes.push(format!("{millis}: {} to {}", key.0, test.unwrap())),
            Sorted::Fail { tests, error, .. } => outcomes.push(format!("{} failed: {error}", tests.len())),
            _ => {}
        }
    }
    outcomes
}

fn with_a_turn(plan: &ServerPlan, server_sends: bool) -> UdpGate<&'static str> {
    let mut gate = UdpGate::new(plan);
    assert!(gate.take_turn(ip(CONTROL), "a", server_sends, at(0)));
    assert!(!gate.take_turn(ip(CONTROL), "other", false, at(0)));
    gate
}

#[test]
fn a_nameless_hello_from_a_pool_goes_to_the_only_test_that_waits() {
    let placed = place(
        &mut with_a_turn(&ServerPlan::new(0), false),
        &[(10, POOL), (20, POOL), (520, "198.18.0.9:4001")],
    );
    assert_eq!(placed, ["510: 198.18.0.9:4000 to a", "520: 198.18.0.9:4001 to a"]);
}

#[test]
fn a_strangers_hello_does_not_take_the_place_of_the_clients_own() {
    for server_sends in [false, true] {
        let placed = place(&mut with_a_turn(&ServerPlan::new(0), server_sends), &[(1, POOL), (300, CONTROL)]);
        assert_eq!(placed, ["300: 198.18.0.1:4000 to a"]);
    }
}

#[test]
fn two_pooled_clients_are_served_only_if_their_order_tells_them_apart() {
    let hellos = [(10, POOL), (110, "198.18.0.8:4000")];
    let with_another_from = |millis: u64| {
        let mut gate = with_a_turn(&ServerPlan::new(0), false);
        gate.take_turn(ip("198.18.0.2:1"), "b", false, at(millis));
        place(&mut gate, &hellos)
    };
    assert_eq!(with_another_from(100), ["510: 198.18.0.9:4000 to a", "610: 198.18.0.8:4000 to b"]);
    assert!(
        matches!(&with_another_from(5)[..], [both] if both.starts_with("2 failed") && both.contains("told apart"))
    );
    let rivals = place(&mut with_a_turn(&ServerPlan::new(0), false), &hellos);
    assert!(matches!(&rivals[..], [one] if one.starts_with("1 failed")), "{rivals:?}");
}

#[test]
fn a_pool_is_not_sent_to_and_does_not_get_past_allow() {
    let mut narrow = ServerPlan::new(0);
    narrow.limits.allow("198.18.0.1").unwrap();
    for (plan, server_sends, cause) in [(ServerPlan::new(0), true, "unproved"), (narrow, false, "--allow")] {
        let placed = place(&mut with_a_turn(&plan, server_sends), &[(10, POOL)]);
        assert!(
            matches!(&placed[..], [one] if one.contains("198.18.0.9") && one.contains(cause)),
            "{placed:?}"
        );
    }
}

#[test]
fn a_keyed_server_gives_a_stranger_no_echo_and_no_token() {
    let open = ServerPlan { classic_udp: true, ..ServerPlan::new(0) };
    let keyed = ServerPlan { auth: Some(ServerAuth::new("key".into(), "users".into())), ..open.clone() };
    for (plan, question, answers) in [
        (&open, Side::EchoRequest(1), 1024),
        (&open, Side::TokenRequest, 8192),
        (&keyed, Side::EchoRequest(1), 0),
        (&keyed, Side::TokenRequest, 0),
    ] {
        let (mut gate, question) = (UdpGate::new(plan), question.encode(Layout::Id64));
        let answered = (0..10_000).filter(|_| matches!(send(&mut gate, POOL, &question), Sorted::Reply(_)));
        assert_eq!(answered.count(), answers);
    }
}

#[test]
fn a_classic_stream_that_gets_no_socket_is_told_at_once() {
    let mut gate = UdpGate::new(&ServerPlan { classic_udp: true, ..ServerPlan::new(0) });
    let [_, second] = [0, 1].map(|sequence| {
        let mut datagram = bare_header();
        Layout::Id64.stamp(&mut datagram, 20, sequence, Stamp(0));
        send(&mut gate, "10.0.0.1:4000", &datagram)
    });
    let Sorted::Open { hello, .. } = second else { panic!("no stream") };
    let key = ("10.0.0.1:4000".parse().unwrap(), "198.18.1.1".parse().unwrap());
    let refusal = gate.refuse(key, &hello, "full", Moment(5300)).unwrap();
    assert!(matches!(Side::decode(&refusal), Some(Side::Refusal(reason)) if reason == "full"));
}
