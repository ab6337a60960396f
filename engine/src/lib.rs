#![allow(dead_code, unused_imports)]
mod error;
mod pacer;
mod plan;
mod stats;
mod units;
mod wire;
#[cfg(test)]
fn seeded() -> proptest::test_runner::Config {
    use proptest::test_runner::{Config, RngSeed};
    Config { rng_seed: RngSeed::Fixed(5001), failure_persistence: None, ..Config::default() }
}
