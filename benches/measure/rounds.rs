//! Comparing the CPU time of several targets, on a machine whose speed drifts.

use crate::load::{Run, Target, memory, quantile};
use crate::rig::in_parallel;

/// Usage is written every 7 s, so a round holds about one such write for each gateway.
pub const ROUND_SECONDS: u64 = 7;

/// For each round, each target's CPU time per request in microseconds.
pub struct Rounds(Vec<Vec<f64>>);

impl Rounds {
    /// The targets take turns of `turn` seconds, so each has its core to itself. Short turns even
    /// out the drift, but must be long enough for every token to be used.
    pub fn in_turn(targets: &[Target], turn: u64) -> Self {
        Self::of(|| Self::round_in_turn(targets, turn))
    }

    pub fn round_in_turn(targets: &[Target], turn: u64) -> Vec<Run> {
        let pass = |_| Vec::from_iter(targets.iter().map(|target| target.saturate(turn)));
        let passes = Vec::from_iter((0..ROUND_SECONDS / turn).map(pass));
        (0..targets.len()).map(|index| Run::sum(passes.iter().map(|pass| pass[index]))).collect()
    }

    /// All targets share one core at the same time, so the drift strikes each alike. This shows
    /// differences of a few percent between builds or settings of one program.
    pub fn at_once(targets: &[Target]) -> Self {
        Self::of(|| in_parallel(targets.len(), |index| targets[index].saturate(ROUND_SECONDS)))
    }

    fn of(round: impl Fn() -> Vec<Run>) -> Self {
        let count = std::env::var("BENCH_ROUNDS").map_or(3, |count| count.parse().unwrap());
        Self((0..count).map(|_| round().into_iter().map(Run::cpu_micros).collect()).collect())
    }

    pub fn targets(&self) -> usize {
        self.0[0].len()
    }

    pub fn cpu_micros(&self, target: usize) -> f64 {
        quantile(self.0.iter().map(|round| round[target]), 0.5)
    }

    /// The median of each round's ratio, and their range.
    pub fn ratio(&self, target: usize, base: usize) -> String {
        let ratios = || self.0.iter().map(|round| round[target] / round[base]);
        let [least, median, most] = [0.0, 0.5, 1.0].map(|share| quantile(ratios(), share));
        format!("{median:.2} ({least:.2}–{most:.2})")
    }

    pub fn print(&self, targets: &[Target]) {
        println!("| | CPU µs | ÷ first (range) | Resident MB |\n|---|---|---|---|");
        for (index, Target { name, process, .. }) in targets.iter().enumerate() {
            let (cpu, ratio) = (self.cpu_micros(index), self.ratio(index, 0));
            println!("| {name} | {cpu:.1} | {ratio} | {:.0} |", memory(*process, "VmRSS"));
        }
    }
}

/// Warms the targets, loads them at once, and prints each one's CPU time over the first one's.
pub fn compare_at_once(targets: &[Target]) {
    targets.iter().for_each(|target| _ = target.warm());
    Rounds::at_once(targets).print(targets);
}
