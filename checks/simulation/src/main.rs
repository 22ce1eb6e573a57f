//! Runs a range of seeds, and prints each that breaks a promise.

use std::{ops::Range, process::ExitCode, time::Instant};

use rimlock_simulation::seeded::{self, Counts};

const USAGE: &str = "usage: rimlock-simulation SEED | FIRST..END
Runs one seed, or those from FIRST up to but not including END.
With RIMLOCK_TRACE=1 it prints every message and fault.";
const PROGRESS_EVERY: u64 = 5000;

fn parse(text: &str) -> Option<Range<u64>> {
    match text.split_once("..") {
        Some((first, end)) => Some(first.parse().ok()?..end.parse().ok()?),
        None => text.parse().ok().and_then(|seed: u64| Some(seed..seed.checked_add(1)?)),
    }
}

fn main() -> ExitCode {
    let mut arguments = std::env::args_os().skip(1);
    let seeds = arguments.next().and_then(|text| parse(text.to_str()?));
    let Some(seeds) = seeds.filter(|seeds| !seeds.is_empty() && arguments.next().is_none()) else {
        eprintln!("{USAGE}");
        return ExitCode::from(2);
    };
    let began = Instant::now();
    let mut total = Counts::default();
    let mut failed = 0;
    for seed in seeds.clone() {
        match seeded::run(seeded::plan(seed)) {
            Ok(report) => total += report.counts,
            Err(violation) => {
                failed += 1;
                println!("{violation}");
            }
        }
        let done = seed + 1 - seeds.start;
        if done % PROGRESS_EVERY == 0 || seed + 1 == seeds.end {
            println!("{done} seeds in {:.1?}, {failed} failed: {total:?}", began.elapsed());
        }
    }
    if failed == 0 { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}
