//! What each datagram costs outside the kernel: the pacer, the header, the counts and the clock.

use std::hint::black_box;
use std::time::Duration;

use criterion::{Criterion, Throughput, criterion_group, criterion_main};
use ringperf_engine::internals::datagram::{HeaderFormat, Layout};
use ringperf_engine::internals::{Jitter, Moment, Pacer, Stamp, Tracker, clock};
use ringperf_engine::{BitRate, ByteCount};

const BATCH: usize = 128;
const SIZE: usize = 64;

fn pacer(criterion: &mut Criterion) {
    let mut pacer: Pacer = Pacer::new(Moment(0), BitRate(10_000_000_000), ByteCount(1470), 44);
    criterion.bench_function("pacer/send", |bencher| {
        bencher.iter(|| {
            pacer.sent(black_box(pacer.due()), pacer.burst() as u64 * 1470);
            pacer.took(black_box(Duration::from_micros(3)));
        });
    });
}

fn header(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("header");
    group.throughput(Throughput::Elements(BATCH as u64));
    for (layout, first_id) in [(Layout::Id32, 0), (Layout::Id64, 0), (Layout::Count32, 1)] {
        let (mut batch, format): (Vec<u8>, HeaderFormat) =
            (vec![0; BATCH * SIZE], HeaderFormat { unused_length: None, layout, first_id });
        group.bench_function(format!("write {layout:?}"), |bencher| {
            bencher.iter(|| layout.stamp(black_box(&mut batch), SIZE, 7, Stamp(1)))
        });
        group.bench_function(format!("read {layout:?}"), |bencher| {
            bencher.iter(|| {
                black_box(&batch)
                    .chunks(SIZE)
                    .map(|datagram| black_box(format.decode(datagram, 7)))
                    .fold(0, |count, _| count + 1)
            });
        });
    }
}

fn counts(criterion: &mut Criterion) {
    type Order = fn(u64) -> u64;
    let orders: [(&str, Order); 3] = [
        ("in order", |index| index),
        ("a tenth lost", |index| index + index / 9),
        ("pairs swapped", |index| index ^ 1),
    ];
    for (name, sequence) in orders {
        let (mut tracker, mut indices) = (Tracker::default(), 0u64..);
        criterion.bench_function(&format!("loss/{name}"), |bencher| {
            bencher.iter(|| indices.next().map(|index| tracker.record(black_box(sequence(index)))))
        });
    }
    let (mut jitter, mut times) = (Jitter::default(), (0i64..).step_by(1000));
    criterion.bench_function("jitter/record", |bencher| {
        bencher.iter(|| {
            times.next().map(|time| black_box(&mut jitter).record(Stamp(time), Moment(time + time % 7)))
        });
    });
}

fn clocks(criterion: &mut Criterion) {
    let mut fast: clock::Clock = clock::Clock::default();
    criterion.bench_function("clock/stream", |bencher| bencher.iter(|| fast.now()));
    criterion.bench_function("clock/system", |bencher| bencher.iter(clock::now));
}

criterion_group!(benches, pacer, header, counts, clocks);
criterion_main!(benches);
