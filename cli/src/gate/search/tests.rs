//! Whole searches over a modelled link.

use std::time::Duration;

use ringperf_engine::{BitRate, ByteCount, Share};

use proptest::prelude::*;

use super::*;

const FULL: Duration = Duration::from_secs(2);

fn goal(max_loss: f64) -> Goal {
    Goal { max_loss: Share(max_loss), exceed_ratio: DEFAULT_EXCEED_RATIO, duration: FULL }
}

fn found(trials: &[Trial], goal: Goal) -> Option<BitRate> {
    bounds(trials, goal).lower.map(|lower| trials[lower.trial].rate())
}

/// Rates are in bit/s, and times in seconds.
#[derive(Clone, Copy, Debug)]
struct Link {
    capacity: f64,
    top: f64,
    /// What a shaper's bucket lets through at once, and what its queue holds, as time at the capacity.
    bucket: f64,
    queue: f64,
    /// The share of the capacity that is left under overload, as in a receiver's livelock.
    overloaded: f64,
    /// The share that is lost at any rate.
    loss: f64,
    /// All is lost for `glitch`, once in each `period`.
    glitch: f64,
    period: f64,
    /// The time between trials.
    pause: f64,
    /// What a real iperf3 receiver adds to its time.
    late: f64,
    now: f64,
    frame: ByteCount,
}

const PLAIN: Link = Link {
    capacity: 1e8,
    top: 1e10,
    bucket: 0.0,
    queue: 0.001,
    overloaded: 1.0,
    loss: 0.0,
    glitch: 0.0,
    period: 3.0,
    pause: 0.02,
    late: 0.0,
    now: 0.0,
    frame: ByteCount(18),
};

impl Link {
    fn run(&mut self, step: Step) -> Trial {
        let rate = if let Load::Paced(rate) = step.load { rate.0 as f64 } else { self.top };
        assert!(rate <= self.top, "{rate} is above the top rate");
        let time = step.duration.as_secs_f64();
        let capacity = self.capacity * if rate > self.capacity { self.overloaded } else { 1.0 };
        let excess = (rate * time / capacity - time - self.bucket).max(0.0);
        let queued = excess.min(self.queue);
        let glitches = ((self.now + time) / self.period).floor() - (self.now / self.period).floor();
        let kept = (1.0 - (excess - queued) * capacity / (rate * time))
            * (1.0 - glitches * self.glitch / time)
            * (1.0 - self.loss);
        self.now += time + queued + self.pause;
        Trial {
            step,
            offered: BitRate(rate as u64),
            delivered: BitRate((rate * time * kept / (time + queued + self.late)) as u64),
            frame: self.frame,
            streams: 1,
            loss: Share(1.0 - kept),
            backlog: Share((queued + self.late - FULL.as_secs_f64() * 0.01).max(0.0) / (time + queued)),
            sustained: true,
        }
    }

    /// Each goal's rate as a share of the capacity, and the trials.
    fn search(mut self, losses: &[f64]) -> (Vec<Option<f64>>, Vec<Trial>) {
        let goals: Vec<_> = losses.iter().map(|&loss| goal(loss)).collect();
        let mut trials = Vec::new();
        while let Some(step) = next(&trials, &goals) {
            trials.push(self.run(step));
        }
        let found = |&goal: &Goal| {
            let Bounds { lower, upper, .. } = bounds(&trials, goal);
            let lower = trials[lower?.trial];
            let width = upper.map_or(0.0, |upper| upper.0 as f64 / lower.rate().0 as f64 - 1.0);
            assert!(lower.step.duration == FULL && width <= 0.005, "{self:?}: {}", log(&trials));
            Some(lower.rate().0 as f64 / self.capacity)
        };
        (goals.iter().map(found).collect(), trials)
    }
}

fn log(trials: &[Trial]) -> String {
    let line = |trial: &Trial| {
        let Trial { step, delivered, loss, .. } = trial;
        format!("\n{:?} {:?}: {} {:.4}", step.load, step.duration, delivered.0, loss.0)
    };
    trials.iter().map(line).collect()
}

fn seconds(trials: &[Trial]) -> f64 {
    trials.iter().map(|trial| trial.step.duration.as_secs_f64()).sum()
}

#[test]
fn a_path_that_always_loses_has_no_rate() {
    for loss in [1e-4, 0.3, 1.0] {
        let (found, trials) = Link { loss, ..PLAIN }.search(&[0.0]);
        assert!(found == [None] && seconds(&trials) < 10.0, "{loss}: {}", log(&trials));
    }
}

#[test]
fn a_top_rate_that_passes_takes_one_trial_of_each_length() {
    let (found, trials) = Link { top: 5e7, ..PLAIN }.search(&[0.0, 0.005]);
    assert_eq!((found, trials.len()), (vec![Some(0.5); 2], 2));
}

#[test]
fn a_shaped_link_takes_at_most_three_full_trials() {
    for (bucket, queue) in [(0.0, 0.001), (0.001, 0.02), (0.02, 0.05), (0.0, 5.0)] {
        let (_, trials) = Link { bucket, queue, ..PLAIN }.search(&[0.0]);
        assert!(seconds(&trials) < 7.5, "{bucket} {queue}: {}", log(&trials));
    }
}

#[test]
fn each_goal_gets_its_rate_from_shared_trials() {
    let (found, _) = PLAIN.search(&[0.0, 0.05]);
    assert!(found[0] > Some(0.995) && (1.047..1.054).contains(&found[1].unwrap()), "{found:?}");
    assert_eq!(PLAIN.search(&[0.0, 1e-5]).1.len(), PLAIN.search(&[0.0]).1.len());
}

#[test]
fn a_strict_goals_small_trials_do_not_lower_a_lenient_goals_rate() {
    let goals = [0.0, 0.1].map(goal);
    let (mut link, mut trials) = (Link { top: 3e5, frame: ByteCount(1472), ..PLAIN }, Vec::new());
    while let Some(step) = next(&trials, &goals) {
        // Every twelfth datagram is lost, which is none or too many of a few.
        link.loss = match step.load {
            Load::Paced(BitRate(..100_000)) => 0.0,
            Load::Paced(BitRate(..150_000)) => 0.12,
            _ => 0.083,
        };
        trials.push(link.run(step));
    }
    assert_eq!(found(&trials, goals[1]), Some(BitRate(300_000)), "{}", log(&trials));
}

#[test]
fn the_bounds_come_no_closer_than_one_frame_in_a_trial() {
    let goal = goal(0.0);
    let (mut link, mut trials) =
        (Link { capacity: 7e4, top: 1e6, frame: ByteCount(1472), ..PLAIN }, Vec::new());
    while let Some(step) = next(&trials, &[goal]) {
        trials.push(link.run(step));
    }
    let width = bounds(&trials, goal).upper.unwrap().0 - found(&trials, goal).unwrap().0;
    assert!((2000..=5888).contains(&width), "{}", log(&trials));
}

#[test]
fn a_pass_with_too_few_frames_to_show_a_steady_loss_is_doubted() {
    let goal = goal(0.0);
    let doubted = |link: Link, frames: u64| {
        let trial = Link { frame: ByteCount(1500), ..link }.run(goal.step(Load::Top, FULL));
        hidden_loss(&[trial], goal, BitRate(frames * 12_000)).is_some()
    };
    let (lossy, slow) = (Link { top: 8e7, loss: 0.02, ..PLAIN }, Link { capacity: 24e3, ..PLAIN });
    assert_eq!([doubted(lossy, 50), doubted(lossy, 1000), doubted(slow, 2)], [true, false, false]);
}

#[test]
fn what_a_queue_holds_counts_against_the_allowed_loss() {
    for queue in [0.05, 5.0] {
        let found = Link { queue, ..PLAIN }.search(&[0.05]).0[0].unwrap();
        assert!((1.04..1.07).contains(&found), "{queue}: {found}");
    }
}

#[test]
fn a_glitch_in_every_third_trial_seldom_costs_three_percent() {
    let mut random = fastrand::Rng::with_seed(2544);
    let mut is_close = || {
        let [glitch, pause, now, bucket, queue] =
            [0.01, 0.3, 6.0, 0.02, 0.05].map(|most| most * random.f64());
        let link = Link { glitch, period: 6.0, pause, now, bucket, queue, ..PLAIN };
        let (found, trials) = link.search(&[0.0]);
        let is_close = found[0] > Some(0.97);
        if !is_close {
            println!("{link:?}{}", log(&trials));
        }
        is_close
    };
    let close = (0..400).filter(|_| is_close()).count();
    assert!(close >= 392, "{close} of 400");
}

/// A trial for each load in Mbit/s, of full length, with its loss.
fn full_trials(results: &[(u64, f64)]) -> Vec<Trial> {
    let run = |&(load, loss): &(u64, f64)| {
        Link { loss, ..PLAIN }.run(goal(0.0).step(Load::Paced(BitRate(load * 1_000_000)), FULL))
    };
    results.iter().map(run).collect()
}

#[test]
fn a_load_that_failed_outweighs_a_higher_one_that_passed() {
    let trials = full_trials(&[(10, 0.0), (20, 0.01), (20, 0.01), (30, 0.0), (40, 0.5), (40, 0.5)]);
    assert_eq!(found(&trials, goal(0.0)), Some(BitRate(10_000_000)));
    assert_eq!(bounds(&trials, goal(0.0)).upper, Some(BitRate(20_000_000)));
}

#[test]
fn the_exceed_ratio_says_how_many_trials_may_fail() {
    let trials = full_trials(&[(10, 0.3), (10, 0.001), (10, 0.0), (10, 0.002)]);
    let lower = |percent: f64| {
        let lower = bounds(&trials, Goal { exceed_ratio: Share(percent / 100.0), ..goal(0.005) }).lower?;
        Some((lower.failed, lower.trials, trials[lower.trial].forwarding_rate().0))
    };
    assert_eq!([0.0, 20.0].map(lower), [None, None]);
    assert_eq!(
        [25.0, 50.0, 75.0].map(lower),
        [9_980_000, 9_990_000, 10_000_000].map(|rate| Some((1, 4, rate)))
    );
    let sums = [0.0, 0.01, 0.1, 0.2, 0.5, 0.8, 0.9];
    let sums = sums.map(|ratio| Goal { exceed_ratio: Share(ratio), ..goal(0.0) }.duration_sum());
    assert_eq!(sums, [1, 20, 10, 5, 2, 5, 10]);
}

#[test]
fn with_an_exceed_ratio_of_zero_any_loss_fails_a_load_for_good() {
    let goal = Goal { exceed_ratio: Share(0.0), ..goal(0.0) };
    for spoiled in 0..5 {
        let (mut link, mut trials) = (PLAIN, Vec::<Trial>::new());
        while let Some(step) = next(&trials, &[goal]) {
            link.loss = if trials.len() == spoiled { 0.1 } else { 0.0 };
            trials.push(link.run(step));
        }
        let lowest_lossy = trials.iter().filter(|trial| trial.loss.0 > 0.0).map(Trial::rate).min().unwrap();
        assert!(found(&trials, goal).unwrap() < lowest_lossy, "{}", log(&trials));
    }
}

#[test]
fn a_path_that_loses_frames_at_random_has_no_rate_whatever_the_luck() {
    let mut random = fastrand::Rng::with_seed(9971);
    for _ in 0..100 {
        let (mut link, mut trials) = (Link { top: 3e7, frame: ByteCount(1472), ..PLAIN }, Vec::new());
        while let Some(step) = next(&trials, &[goal(0.0)]) {
            let rate = if let Load::Paced(rate) = step.load { rate } else { BitRate(30_000_000) };
            let frames = (rate.0 as f64 * step.duration.as_secs_f64() / 8.0 / 1472.0).ceil() as u64;
            link.loss = (0..frames).filter(|_| random.f64() < 0.03).count() as f64 / frames as f64;
            trials.push(link.run(step));
        }
        assert_eq!(found(&trials, goal(0.0)), None, "{}", log(&trials));
    }
}

#[test]
fn flows_are_tried_with_enough_frames_where_stalls_have_lowered_the_rate() {
    let goal = goal(0.0);
    let mut link = Link { frame: ByteCount(1000), ..PLAIN };
    let mut at = |rate| link.run(goal.step(Load::Paced(BitRate(rate)), FULL));
    let (found, stalled, fast) = (at(40_000), Trial { sustained: false, ..at(4_000_000) }, at(80_000_000));
    let plan = |trials: &[Trial]| {
        let step = flows::step(trials, &trials[0], goal);
        (step.load, step.duration.as_secs_f64())
    };
    assert_eq!(plan(&[found]), (Load::Paced(BitRate(30_000)), 8.0));
    let (load, seconds) = plan(&[found, stalled]);
    assert_eq!((load, seconds.round()), (Load::Paced(BitRate(3_000_000)), 5.0));
    assert_eq!(plan(&[fast]), (Load::Paced(BitRate(60_000_000)), 0.5));
    // Ten frames pass by luck on a flow that loses 3%.
    let alone = Trial { loss: Share(0.03), ..stalled };
    assert!(!flows::is_cleared(&[found], &alone, found.offered, goal));
}

proptest! {
    #![proptest_config(crate::seeded())]
    #[test]
    fn the_capacity_is_found_whatever_the_queue_and_the_receiver(
        magnitude in 5.0f64..9.9,
        queue in prop_oneof![0.0f64..0.03, 0.0f64..10.0],
        overloaded in prop_oneof![Just(1.0), 0.05f64..1.0],
        late in prop_oneof![Just(0.0), 0.003f64..0.01],
    ) {
        let link = Link { capacity: 10f64.powf(magnitude), queue, overloaded, late, ..PLAIN };
        let (found, trials) = link.search(&[0.0]);
        let found = found[0].unwrap();
        prop_assert!((0.994 - late / 2.0..=1.0101).contains(&found), "{}{}", found, log(&trials));
    }

    #[test]
    fn the_bounds_keep_to_the_exceed_ratio_on_a_noisy_path(
        seed: u64,
        noise in 0.0f64..0.3,
        ratio in prop::sample::select(vec![0.0, 0.1, 0.2, 0.5, 0.8]),
    ) {
        let goal = Goal { exceed_ratio: Share(ratio), ..goal(0.0) };
        let mut random = fastrand::Rng::with_seed(seed);
        let (mut link, mut trials) = (PLAIN, Vec::<Trial>::new());
        while let Some(step) = next(&trials, &[goal]) {
            link.loss = if random.f64() < noise * ratio.max(0.1) { 0.01 } else { 0.0 };
            trials.push(link.run(step));
        }
        let Bounds { lower, upper, .. } = bounds(&trials, goal);
        let (lower, upper) = (lower.unwrap(), upper.unwrap().0 as f64);
        let rate = trials[lower.trial].rate().0 as f64;
        prop_assert!(rate < upper && upper <= rate * 1.005, "{}", log(&trials));
        let whole = lower.trials.max(goal.duration_sum() as usize);
        prop_assert!((whole - (lower.trials - lower.failed)) as f64 <= whole as f64 * ratio + 1e-9);
    }

    #[test]
    fn one_spoiled_trial_changes_nothing(spoiled in 0usize..6, kept in 0.0f64..1.0) {
        let (mut link, mut trials) = (PLAIN, Vec::new());
        let goal = goal(0.0);
        while let Some(step) = next(&trials, &[goal]) {
            link.loss = if trials.len() == spoiled { 1.0 - kept } else { 0.0 };
            trials.push(link.run(step));
        }
        let found = found(&trials, goal).unwrap();
        prop_assert!(found.0 as f64 >= PLAIN.capacity * 0.995, "{}", log(&trials));
    }
}
