//! The paths that the users of a run work on.

use crate::rng::SeededRng;

/// The few paths that all users fight over. Their names, and so their partitions, vary by seed.
pub(super) struct Paths {
    /// Two permanent directories, the transient one and the ephemeral one.
    pub directories: [String; 4],
    /// Two files in the first directory, and then one in each of the others.
    pub files: [String; 5],
    pub locks: [String; 2],
    /// The files that holders write under their sequencers.
    pub fenced: [String; 2],
    /// An ephemeral file that any number of users keep open together.
    pub ephemeral: String,
    /// Files that change twice at most, so that they can be cached for long. They have a directory
    /// of their own, whose listing is quiet until they change.
    pub quiet: [String; 6],
    /// The directory of the accounts, between which transactions move amounts.
    pub bank: String,
    /// One of the accounts, which users also read by itself.
    pub account: String,
    /// The directory of the sequential files.
    pub queue: String,
}

impl Paths {
    pub fn new(rng: &SeededRng) -> Self {
        let [a, b, q, bank, queue] =
            ["a", "b", "q", "money", "jobs"].map(|name| format!("/{name}{}", rng.below(100)));
        let transient = format!("{a}/t");
        let ephemeral = format!("{b}/e");
        Self {
            files: [&a, &a, &b, &transient, &ephemeral].map(|d| format!("{d}/f{}", rng.below(3))),
            locks: [&a, &b].map(|directory| format!("{directory}/lock")),
            fenced: [&a, &b].map(|directory| format!("{directory}/fenced")),
            ephemeral: format!("{a}/shared"),
            quiet: std::array::from_fn(|n| format!("{q}/f{n}")),
            account: format!("{bank}/account0"),
            bank,
            queue,
            directories: [a, b, transient, ephemeral],
        }
    }

    /// A directory that users keep making and deleting.
    pub fn transient_directory(&self) -> &str {
        &self.directories[2]
    }

    pub fn ephemeral_directory(&self) -> &str {
        &self.directories[3]
    }

    pub fn file_in_transient_directory(&self) -> &str {
        &self.files[3]
    }

    pub fn file_in_ephemeral_directory(&self) -> &str {
        &self.files[4]
    }

    /// One file in each permanent directory.
    pub fn permanent_files(&self) -> [&str; 2] {
        [&self.files[0], &self.files[2]]
    }

    pub fn sequential_prefix(&self) -> String {
        format!("{}/job-", self.queue)
    }

    pub fn any(&self, rng: &SeededRng) -> &str {
        match rng.below(14) {
            0..5 => rng.pick::<String>(&self.files),
            5..7 => rng.pick::<String>(&self.directories),
            7..9 => rng.pick::<String>(&self.locks),
            9..11 => rng.pick::<String>(&self.quiet),
            11 => &self.account,
            12 => rng.pick::<&String>(&[&self.bank, &self.queue]),
            _ => &self.ephemeral,
        }
    }
}
