//! Tests that a server keeps the machine's other users out of its data directory.

use std::{
    fs::{self, Permissions},
    os::unix::fs::PermissionsExt,
    path::Path,
};

use rimlock_admin as admin;

use crate::{
    PLAIN,
    cell::{Cell, Site, options},
    directories::stopped,
};

const PARTS: [&str; 5] = ["db", "identity", "ledger", "lock", "mark"];

fn mode(path: &Path) -> u32 {
    fs::metadata(path).unwrap().permissions().mode() & 0o7777
}

fn open_to_all(path: &Path) {
    let mode = if path.is_dir() { 0o755 } else { 0o644 };
    fs::set_permissions(path, Permissions::from_mode(mode)).unwrap();
}

/// Runs a cell of one server on `site`, and asserts that other users are kept out of all its data.
async fn assert_parts_become_private(site: Site) -> Cell {
    let mut cell = Cell { sites: vec![site] };
    cell.start().await;
    admin::init(&PLAIN, &cell.endpoints(), options(1)).await.unwrap();
    cell.put(0, "secret", "v").await;
    for part in PARTS {
        assert_eq!(mode(&cell.sites[0].file(part)) & 0o077, 0, "{part}");
    }
    cell
}

#[tokio::test(flavor = "multi_thread")]
async fn a_directory_that_is_new_or_empty_or_was_open_to_all_becomes_private() {
    let empty = Site::new();
    fs::create_dir(&empty.config.data).unwrap();
    open_to_all(&empty.config.data);
    let used = stopped().await.sites.remove(0);
    open_to_all(&used.config.data);
    for part in PARTS {
        open_to_all(&used.file(part));
    }
    for site in [Site::new(), empty, used] {
        let cell = assert_parts_become_private(site).await;
        assert_eq!(mode(&cell.sites[0].config.data), 0o700);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_directory_that_holds_other_things_keeps_its_mode_and_still_hides_the_data() {
    let site = Site::new();
    fs::create_dir(&site.config.data).unwrap();
    fs::write(site.file("notes"), "for everyone").unwrap();
    open_to_all(&site.config.data);
    let cell = assert_parts_become_private(site).await;
    assert_eq!(mode(&cell.sites[0].config.data), 0o755);
}
