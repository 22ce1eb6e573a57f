//! The options for forming a cell, as `rimlock init` takes them.

/// The shape of a new cell.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct InitOptions {
    /// How many partitions the cell has. The default is 4.
    pub partitions: u32,
    /// How many servers hold a replica of each partition. `None` means 5 in a cell of five servers
    /// or more, 3 in a cell of three or four, and otherwise every server.
    pub replicas: Option<usize>,
    /// The cell's name. `None` means `rimlock`.
    pub name: Option<String>,
}

impl Default for InitOptions {
    fn default() -> Self {
        Self { partitions: 4, replicas: None, name: None }
    }
}
