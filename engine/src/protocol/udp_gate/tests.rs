use std::net::SocketAddr;
use std::time::Duration;

use super::*;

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
    assert_eq!(answered.count(), admitted::ANSWER_BURST as usize);
}
