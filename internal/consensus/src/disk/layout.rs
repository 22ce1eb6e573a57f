//! The names of the files and folders in a data directory.

pub(super) const IDENTITY: &str = "identity";
/// The next `identity`, until it is renamed into place.
pub(super) const NEW_IDENTITY: &str = "identity.new";
pub(super) const LOCK: &str = "lock";
pub(super) const MARK: &str = "mark";
pub(super) const DATABASE: &str = "db";
pub(super) const LEDGER: &str = "ledger";

/// A folder that is a file system of its own has this entry, which only root may read.
pub(super) const LOST_AND_FOUND: &str = "lost+found";

/// One entry that a server makes in its data directory.
pub(super) struct Part {
    pub name: &'static str,
    pub kind: PartKind,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum PartKind {
    /// A file that recovery reads.
    DataFile,
    /// A folder that recovery reads, and that holds users' values.
    DataFolder,
    /// A file whose contents recovery never needs.
    ScratchFile,
}

/// Everything that a server makes in its data directory. The directory may hold other things too.
pub(super) const PARTS: [Part; 6] = [
    Part { name: IDENTITY, kind: PartKind::DataFile },
    Part { name: NEW_IDENTITY, kind: PartKind::ScratchFile },
    Part { name: LOCK, kind: PartKind::ScratchFile },
    Part { name: MARK, kind: PartKind::DataFile },
    Part { name: DATABASE, kind: PartKind::DataFolder },
    Part { name: LEDGER, kind: PartKind::DataFolder },
];
