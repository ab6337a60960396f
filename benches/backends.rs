//! Each backend's batch send and batch receive, over the loopback.

use std::net::UdpSocket;
use std::time::{Duration, Instant};

use criterion::{Criterion, Throughput, criterion_group, criterion_main};
use ringperf_engine::BackendKind;
use ringperf_engine::internals::{Backend, BackendUser, Footprint, Opened, PeerSocket, Work};

const BATCH: usize = 32;
const SIZE: usize = 1470;

/// Holds the sender while the receiver is opened.
struct WithSender<'a>(&'a mut Criterion, Opened);

struct WithBoth<'a, S>(&'a mut Criterion, S);

impl BackendUser for WithSender<'_> {
    type Output = ();

    fn run(self, sender: impl Backend, _kind: BackendKind) {
        self.1.hand_to(WithBoth(self.0, sender));
    }
}

/// Moves one batch, and returns the time of its sending and of its receiving.
fn move_batch(sender: &mut impl Backend, receiver: &mut impl Backend, batch: &[u8]) -> [Duration; 2] {
    let (began, mut sent, mut received): (Instant, usize, usize) = (Instant::now(), 0, 0);
    while sent < BATCH {
        sent += sender.send_batch(&batch[sent * SIZE..], SIZE).expect("a send");
    }
    let between: Instant = Instant::now();
    while received < batch.len() {
        receiver
            .receive_batch(Duration::from_secs(1), |message| received += message.bytes.len())
            .expect("a receive");
    }
    [between - began, between.elapsed()]
}

impl<S: Backend> BackendUser for WithBoth<'_, S> {
    type Output = ();

    fn run(mut self, mut receiver: impl Backend, kind: BackendKind) {
        let (mut group, batch) = (self.0.benchmark_group(kind.name()), vec![7u8; BATCH * SIZE]);
        group.throughput(Throughput::Elements(BATCH as u64));
        for (part, name) in ["send a batch", "receive a batch"].into_iter().enumerate() {
            group.bench_function(name, |bencher| {
                bencher.iter_custom(|count| {
                    (0..count).map(|_| move_batch(&mut self.1, &mut receiver, &batch)[part]).sum()
                });
            });
        }
    }
}

fn connected_pair() -> std::io::Result<(PeerSocket, PeerSocket)> {
    let (sender, receiver) = (UdpSocket::bind("127.0.0.1:0")?, UdpSocket::bind("127.0.0.1:0")?);
    sender.connect(receiver.local_addr()?)?;
    Ok((PeerSocket::new(sender.into())?, PeerSocket::new(receiver.into())?))
}

fn backends(criterion: &mut Criterion) {
    for &kind in BackendKind::ALL {
        let (sender, receiver): (PeerSocket, PeerSocket) = connected_pair().expect("two sockets");
        let sending = Opened::new(
            kind,
            &sender,
            Work::SendDatagrams { size: SIZE, offload: true, sole_sender: true },
            Footprint::Full,
        );
        match sending.and_then(|sending| {
            Ok((sending, Opened::new(kind, &receiver, Work::ReceiveDatagrams, Footprint::Full)?))
        }) {
            Ok((sending, receiving)) => sending.hand_to(WithSender(criterion, receiving)),
            Err(cause) => eprintln!("{} is left out: {cause}", kind.name()),
        }
    }
}

criterion_group!(benches, backends);
criterion_main!(benches);
