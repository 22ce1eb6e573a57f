//! What `rimlock init` is told.

/// The shape of a new cell.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct InitOptions {
    /// How many partitions it has. 4 by default.
    pub partitions: u32,
    /// How many servers hold each. By default 5 with five servers or more, else 3, else all.
    pub replicas: Option<usize>,
    /// Its name. `rimlock` by default.
    pub name: Option<String>,
}

impl Default for InitOptions {
    fn default() -> Self {
        Self { partitions: 4, replicas: None, name: None }
    }
}
