//! Each test runs a few file operations under the recorder and cuts the power, with many seeds. The
//! states that those cuts leave must be exactly the states that a real power cut could leave.
#![cfg(all(target_os = "linux", target_env = "gnu", target_pointer_width = "64"))]
#![allow(clippy::unwrap_used)]

use std::{
    collections::BTreeSet,
    env,
    fs::{self, File},
    io::Write,
    os::unix::fs::FileExt,
    path::Path,
    process::Command,
    thread,
};

use rimlock_power_cut::{Disk, Trap};
use tempfile::TempDir;

const SECTOR: usize = 512;
const CUTS: u64 = 150;

/// Runs the calling test again in a child, which does `operations` in a directory that holds the
/// synced file `f` with the sectors `aa`. Asserts that the cuts leave exactly the `expected`
/// states.
fn assert_cuts_leave(trap: Option<Trap>, operations: fn(), expected: &[&str]) {
    if env::var_os("POWER_CUT_ROOT").is_some() {
        return operations();
    }
    let mut states = BTreeSet::new();
    for seed in 0..CUTS {
        let folder = TempDir::with_prefix("a space ").unwrap();
        let root = folder.path().join("root");
        fs::create_dir(&root).unwrap();
        fs::write(root.join("f"), sectors("aa")).unwrap();
        let disk = Disk::new(&root, &folder.path().join("record")).unwrap();
        let output = Command::new(env::current_exe().unwrap())
            .args(["--exact", thread::current().name().unwrap()])
            .current_dir(&root)
            .envs(disk.environment_with_instant_syncs())
            .envs(trap.map(Trap::environment).unwrap_or_default())
            .output()
            .unwrap();
        assert!(output.status.success(), "{output:?}");
        disk.cut_power(seed).unwrap();
        states.insert(describe(&root));
    }
    assert_eq!(states, expected.iter().map(ToString::to_string).collect());
}

/// Returns contents that have one sector for each letter, filled with that letter.
fn sectors(letters: &str) -> Vec<u8> {
    letters.bytes().flat_map(|letter| [letter; SECTOR]).collect()
}

/// Lists a directory as `d(g=b) f=a0`, with a letter for each sector, or `0` for one of zeros.
fn describe(directory: &Path) -> String {
    let mut entries = BTreeSet::new();
    for entry in fs::read_dir(directory).unwrap().map(Result::unwrap) {
        let name = entry.file_name().into_string().unwrap();
        if entry.path().is_dir() {
            entries.insert(format!("{name}({})", describe(&entry.path())));
            continue;
        }
        let letter = |sector: &[u8]| {
            assert_eq!(sector, [sector[0]; SECTOR]);
            char::from(sector[0].max(b'0'))
        };
        let letters: String = fs::read(entry.path()).unwrap().chunks(SECTOR).map(letter).collect();
        entries.insert(format!("{name}={letters}"));
    }
    Vec::from_iter(entries).join(" ")
}

fn overwrite(letters: &str) -> File {
    let file = File::options().write(true).open("f").unwrap();
    file.write_all_at(&sectors(letters), 0).unwrap();
    file
}

fn create_synced(path: &str, letters: &str) {
    fs::write(path, sectors(letters)).unwrap();
    sync(path);
}

fn sync(path: &str) {
    File::open(path).unwrap().sync_all().unwrap();
}

#[test]
fn each_sector_keeps_any_of_its_versions_since_the_last_sync() {
    let operations = || {
        overwrite("bb").sync_data().unwrap();
        overwrite("cc");
        overwrite("d");
    };
    assert_cuts_leave(None, operations, &["f=bb", "f=bc", "f=cb", "f=cc", "f=db", "f=dc"]);
}

#[test]
fn an_append_may_keep_its_length_without_its_bytes() {
    let operations = || {
        let mut file = File::options().append(true).open("f").unwrap();
        file.write_all(&sectors("b")).unwrap();
    };
    assert_cuts_leave(None, operations, &["f=aa", "f=aa0", "f=aab"]);
}

#[test]
fn a_truncation_may_be_undone() {
    let operations = || drop(File::create("f").unwrap());
    assert_cuts_leave(None, operations, &["f=", "f=00", "f=0a", "f=a0", "f=aa"]);
}

#[test]
fn creations_and_deletions_last_only_once_their_directory_is_synced() {
    let operations = || {
        fs::create_dir("d").unwrap();
        create_synced("d/g", "b");
        sync("d");
        fs::remove_file("f").unwrap();
    };
    assert_cuts_leave(None, operations, &["", "d(g=b)", "d(g=b) f=aa", "f=aa"]);
}

#[test]
fn a_rename_by_raw_system_call_is_undone_whole_or_kept() {
    let operations = || {
        create_synced("g", "b");
        sync(".");
        rustix::fs::rename("g", "f").unwrap();
    };
    assert_cuts_leave(None, operations, &["f=aa g=b", "f=b"]);
}

#[test]
fn a_sync_after_a_failed_one_covers_only_what_was_written_again() {
    let operations = || {
        overwrite("bb").sync_data().unwrap_err();
        overwrite("b").sync_data().unwrap();
    };
    assert_cuts_leave(Some(Trap::Fail { pattern: "/f", nth: 1 }), operations, &["f=ba", "f=bb"]);
}

#[test]
fn a_cut_is_refused_if_the_recorder_was_never_loaded() {
    let folder = TempDir::new().unwrap();
    let disk = Disk::new(&folder.path().join("root"), &folder.path().join("record")).unwrap();
    assert!(disk.cut_power(0).unwrap_err().to_string().contains("recorder"));
}
