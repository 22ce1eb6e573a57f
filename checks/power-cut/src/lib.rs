//! Simulated power cuts, for tests. This crate is never a part of the product.
//!
//! A program is started with a library preloaded, the *recorder*, which notes the program's writes
//! and syncs below one directory. Once the program has been killed, [`Disk::cut_power`] rolls that
//! directory back to one of the states that a power cut could have left. The simulated disk
//! promises no more than POSIX does:
//!
//! - Each 512-byte sector of a file has its contents at the file's last sync, or after any later
//!   write, whatever became of the other sectors. The same holds for the file's length.
//! - Each creation, rename and deletion since a directory's last sync is kept or undone, whatever
//!   became of the others. Syncing a file does not sync its name.
//! - After a failed sync, a later one covers only the sectors that were written again, as on Linux.
//!
//! The recorder follows neither writes through `mmap` or raw system calls, nor renames of
//! directories or between them.
//!
//! `recorder.c` is the recorder, and describes the files of its record. From that record,
//! `contents` rolls files back and `names` rolls directories back.

mod contents;
mod disk;
mod files;
mod losses;
mod names;
mod recorder;
mod trap;

pub use disk::Disk;
pub use losses::Losses;
pub use recorder::{Environment, SUPPORTED};
pub use trap::Trap;
