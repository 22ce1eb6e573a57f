//! Runs a range of seeds, and prints each that breaks a promise.

use std::{
    fmt::Debug,
    ops::Range,
    process::ExitCode,
    time::{Duration, Instant},
};

use rimlock_simulation::{
    Plan, overload,
    seeded::{self, Counts, Violation},
};

const USAGE: &str = "usage: rimlock-simulation [--overload [--unprotected]] SEED | FIRST..END
Runs one seed, or those from FIRST up to but not including END.
With --overload a seed is a crowd against a slow CPU, in place of random work under random faults.
With --unprotected the protections against overload are off, so that seeds fail.
With RIMLOCK_TRACE=1 it prints every message and fault.";
const PROGRESS_EVERY: u64 = 5000;

/// What the overload runs that kept every promise have in sum, or at worst.
#[derive(Debug, Default)]
struct Overloads {
    done: u64,
    longest_wait: Duration,
    freed_under_load: u64,
    dead_held_for: Duration,
}

impl Overloads {
    fn add(&mut self, report: overload::Report) {
        self.done += report.done;
        self.longest_wait = self.longest_wait.max(report.longest_wait);
        self.freed_under_load += u64::from(report.freed_under_load);
        self.dead_held_for = self.dead_held_for.max(report.dead_held_for);
    }
}

fn parse(text: &str) -> Option<Range<u64>> {
    match text.split_once("..") {
        Some((first, end)) => Some(first.parse().ok()?..end.parse().ok()?),
        None => text.parse().ok().and_then(|seed: u64| Some(seed..seed.checked_add(1)?)),
    }
}

/// Calls `run` with each seed, and with the total that it adds to.
fn run_all<T: Debug + Default>(
    seeds: Range<u64>,
    run: impl Fn(u64, &mut T) -> Result<(), Violation>,
) -> ExitCode {
    let began = Instant::now();
    let mut total = T::default();
    let mut failed = 0;
    for seed in seeds.clone() {
        if let Err(violation) = run(seed, &mut total) {
            failed += 1;
            println!("{violation}");
        }
        let done = seed + 1 - seeds.start;
        if done.is_multiple_of(PROGRESS_EVERY) || seed + 1 == seeds.end {
            println!("{done} seeds in {:.1?}, {failed} failed: {total:.1?}", began.elapsed());
        }
    }
    if failed == 0 { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

fn main() -> ExitCode {
    let arguments = Vec::from_iter(std::env::args_os().skip(1));
    let mut options = Vec::from_iter(arguments.iter().map(|text| text.to_str().unwrap_or("")));
    let seeds = options.pop().and_then(parse).filter(|seeds| !seeds.is_empty());
    match (&options[..], seeds) {
        ([], Some(seeds)) => run_all(seeds, |seed, total: &mut Counts| {
            seeded::run(seeded::plan(seed)).map(|report| *total += report.counts)
        }),
        (["--overload"] | ["--overload", "--unprotected"], Some(seeds)) => {
            let protected = options.len() == 1;
            run_all(seeds, |seed, total: &mut Overloads| {
                overload::run(Plan { protected, ..overload::plan(seed) }).map(|it| total.add(it))
            })
        }
        _ => {
            eprintln!("{USAGE}");
            ExitCode::from(2)
        }
    }
}
