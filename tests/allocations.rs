//! The hot loops allocate nothing: a test of many blocks allocates about as often as a test of few.

use std::alloc::{GlobalAlloc, Layout, System};
use std::sync::atomic::{AtomicU64, Ordering};

use ringperf_engine::host::check_backend;
use ringperf_engine::{
    BackendKind, BitRate, ByteCount, Cancel, Client, Length, Protocol, Rate, Server, ServerPlan, TestPlan,
    Transport,
};

static ALLOCATIONS: AtomicU64 = AtomicU64::new(0);

struct Counting;

// SAFETY: every call is passed on to the system's allocator unchanged.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATIONS.fetch_add(1, Ordering::Relaxed);
        // SAFETY: the caller's promise.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        // SAFETY: the caller's promise.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

/// The allocations between the first and the last of a test's middle intervals, and the blocks sent in them.
fn steady_state(backend: Option<BackendKind>, transport: Transport, rate: BitRate) -> (u64, u64) {
    let mut serving = ServerPlan::new(0);
    serving.local.host = Some("127.0.0.1".into());
    (serving.classic_udp, serving.stop_after_tests, serving.engine.backend) = (true, Some(1), backend);
    let server = Server::bind(&serving).unwrap();
    let mut plan = TestPlan::new(Protocol::Classic, "127.0.0.1");
    (plan.port, plan.transport, plan.engine.backend) = (server.address().port(), transport, backend);
    (plan.rate, plan.block_size, plan.length) =
        (Some(Rate::Bits(rate)), Some(ByteCount(1000)), Length::Endless);
    plan.measure.interval = Some(std::time::Duration::from_millis(300));
    let serving = std::thread::spawn(move || server.run(&Cancel::new(), |_| {}));
    let (cancel, mut marks, mut bytes) = (Cancel::new(), Vec::with_capacity(64), 0);
    let on_event = |event| {
        if let ringperf_engine::Event::Interval(_, streams) = event {
            bytes += streams[0].1.bytes.0;
            marks.push((ALLOCATIONS.load(Ordering::Relaxed), bytes / 1000));
            if marks.len() == 3 {
                cancel.cancel();
            }
        }
    };
    Client::new(plan).unwrap().run(&cancel, on_event).unwrap();
    serving.join().unwrap().unwrap();
    (marks[2].0 - marks[0].0, marks[2].1 - marks[0].1)
}

#[test]
fn the_hot_loops_do_not_allocate() {
    // Only what the build or the system lacks is left out, not a backend that fails.
    let is_there =
        |&kind: &BackendKind| check_backend(kind).inspect_err(|why| eprintln!("not tested: {why}")).is_ok();
    for backend in
        [BackendKind::Uring, BackendKind::Mmsg, BackendKind::Poll].into_iter().filter(is_there).map(Some)
    {
        for transport in [Transport::Tcp, Transport::Udp] {
            for rate in [BitRate(0), BitRate(200_000_000)] {
                let (allocations, blocks) = steady_state(backend, transport, rate);
                // The two reports in between allocate a little.
                assert!(
                    allocations < 60 && blocks > 600,
                    "{allocations} for {blocks} on {backend:?}, {transport:?}, {rate:?}"
                );
            }
        }
    }
}
