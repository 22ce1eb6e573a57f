//! Carries out a script's commands.

use std::time::Duration;

use rimlock_grantor::PartitionTime;
use rimlock_proto::{
    Level, Request,
    time::to_ms,
    v1::{EndSessionRequest, EvictRequest, LockMode, Stat},
};

use super::{
    describe::{id_of, seconds_of, secret_of},
    harness::{Harness, take_over},
};
use crate::{
    reign::{PeerCall, Reign},
    script_words::{Words, seconds},
};

const TICK: Duration = Duration::from_millis(50);

impl Harness {
    /// Carries out one command of a script, and returns the lines of its answer.
    pub fn run(&mut self, command: &str) -> String {
        let mut words = Words::new(command);
        match words.word() {
            "commit" => {
                if !self.commit() {
                    self.say("nothing to log".to_owned());
                }
            }
            "confirm" => self.confirm(),
            "settle" => self.settle(),
            "advance" => self.advance(&mut words),
            "connect" => self.connect(&mut words),
            "directory" => self.make_directory(words.word()),
            "answer-peer" => self.answer_peer(&mut words),
            "fail-over" => {
                if let Some(rate) = words.parsed("max-renewals") {
                    self.settings.max_renewals = rate;
                }
                self.settings.short_cache_terms = words.flag("short-cache-terms");
                let level = words.parsed("level").map_or(self.state.level(), Level::new);
                self.peer_calls.clear();
                self.reign = take_over(self.time, &mut self.state, &self.map, self.settings, level);
                self.step(|_, _| ());
            }
            "evict" => {
                let session = id_of(words.word()).to_bytes();
                let request = EvictRequest { session, ..Default::default() };
                self.call("admin", "evict", Request::Evict(request));
            }
            "close-session" => {
                let name = words.word();
                let request = EndSessionRequest { secret: secret_of(name), ..Default::default() };
                self.call(name, "close-session", Request::EndSession(request));
            }
            "show" => self.show(words.word()),
            name => self.client_command(name, &mut words),
        }
        words.finish();
        std::mem::take(&mut self.lines).join("\n")
    }

    fn show(&mut self, what: &str) {
        let span = match what {
            "partition-time" => self.reign.shared.clock.read(self.time) - PartitionTime(0),
            "default-lease" => self.reign.default_lease(),
            other => panic!("there is nothing to show called {other:?}"),
        };
        self.say(seconds_of(to_ms(span)));
    }

    fn advance(&mut self, words: &mut Words<'_>) {
        let end = self.time + seconds(words.word());
        let has_majority = !words.flag("no-majority");
        let commits = has_majority && !words.flag("stalled-disk");
        let sweep_ticks = words.option("sweep").map(|it| seconds(it).div_duration_f64(TICK) as u32);
        let mut ticks = 0;
        self.shows_time = true;
        if has_majority {
            self.confirm();
        }
        while self.time < end {
            self.time = self.time + TICK;
            if ticks % sweep_ticks.unwrap_or(1) == 0 {
                self.reign.swept(self.time);
            }
            ticks += 1;
            self.step(Reign::tick);
            if commits {
                self.settle();
            } else if has_majority {
                self.confirm();
            }
        }
        self.shows_time = false;
    }

    /// Checks carriers in, and leaves each with a lease and a held KeepAlive. Nothing is reported.
    fn connect(&mut self, words: &mut Words<'_>) {
        let (options, names): (Vec<_>, Vec<_>) = words
            .rest()
            .into_iter()
            .partition(|word| ["join", "proxy"].contains(word) || word.contains('='));
        let options = options.join(" ");
        for name in names {
            let mut options = Words::new(&options);
            self.check_in(name, &mut options);
            options.finish();
            self.settle();
            self.keep_alive(name);
            self.settle();
        }
        self.lines.clear();
    }

    /// Takes a new directory through all the steps of its intent. Nothing is reported.
    fn make_directory(&mut self, path: &str) {
        self.client_command("admin", &mut Words::new(&format!("mkdir {path}")));
        self.settle();
        self.answer_peer(&mut Words::new(""));
        self.settle();
        self.lines.clear();
    }

    /// Answers the oldest of the reign's calls to partitions.
    fn answer_peer(&mut self, words: &mut Words<'_>) {
        match self.peer_calls.pop_front().expect("the master has made a call") {
            PeerCall::ChangeBody(path, step) => {
                // The partition under test stands in for the body's.
                let intent = step.intent;
                self.call("master", "change-body", Request::ChangeBody(step));
                self.commit();
                self.step(|reign, now| reign.body_changed(now, path, intent, Ok(())));
            }
            PeerCall::ReadLock(lock) => {
                let stat = Stat {
                    lock: LockMode::Exclusive.into(),
                    lock_generation: words.parsed("held").unwrap(),
                    ..Stat::default()
                };
                self.step(|reign, now| reign.lock_read(now, &lock, Some(&stat)));
            }
            other => panic!("the scripts cannot answer {other:?}"),
        }
    }
}
