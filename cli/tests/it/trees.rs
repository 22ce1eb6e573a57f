//! `push` and `pull`.

use std::{
    collections::BTreeMap,
    fs,
    path::{Path, PathBuf},
};

use crate::{
    cell::{Dev, TlsCell, User},
    process::until,
};

/// Everything under a folder, by its path there. A folder has no contents.
pub fn contents_of(user: &User, folder: &str) -> BTreeMap<PathBuf, Option<Vec<u8>>> {
    let root = user.file(folder);
    let mut found = BTreeMap::new();
    let mut unread = vec![root.clone()];
    while let Some(folder) = unread.pop() {
        for path in fs::read_dir(folder).into_iter().flatten().flatten().map(|it| it.path()) {
            unread.extend(path.is_dir().then(|| path.clone()));
            found.insert(path.strip_prefix(&root).unwrap().to_owned(), fs::read(&path).ok());
        }
    }
    found
}

#[test]
fn a_tree_comes_back_byte_for_byte_and_only_what_differs_is_written() {
    let dev = Dev::start();
    dev.sh(r"mkdir -p in/.git in/empty in/a/b 'in/ü x'; echo 1 > in/.git/config; touch in/a/nothing
        head -c 262144 /dev/urandom > in/a/b/big; printf '\357\273\277a\r\n' > 'in/ü x/-r'; echo 1 > in/top")
        .ok();
    assert!(dev.run("push in /new/cfg --dry-run").ok().contains("create\t/new/cfg/a/b/big\n"));
    dev.run("stat /new").fails(3, "");
    assert_eq!(dev.run("push in /new/cfg").ok(), "9 created, 0 updated, 0 deleted\n");
    dev.run("pull /new/cfg out").ok();
    fs::remove_dir_all(dev.file("in/.git")).unwrap();
    assert!(contents_of(&dev, "in") == contents_of(&dev, "out"));

    let before = dev.run("ls -lR /new").ok();
    assert_eq!(dev.run("push in /new/cfg --delete").ok(), "0 created, 0 updated, 0 deleted\n");
    assert_eq!(dev.run("pull /new/cfg out --delete").ok(), "0 created, 0 updated, 0 deleted\n");
    assert_eq!(dev.run("ls -lR /new").ok(), before);

    dev.sh("rm -r in/a; echo 2 > in/top").ok();
    assert_eq!(dev.run("push in /new/cfg").ok(), "0 created, 1 updated, 0 deleted\n");
    dev.sh("echo file > in/a; rm in/top; mkdir in/top").ok();
    dev.run("push in /new/cfg").fails(2, "only a push that deletes");
    dev.run("push in /new/cfg --delete").ok();
    dev.run("pull /new/cfg out").fails(2, "may not be replaced");
    dev.run("pull /new/cfg out --delete").ok();
    assert!(contents_of(&dev, "in") == contents_of(&dev, "out"));
}

#[test]
fn all_that_cannot_be_stored_is_named_before_anything_changes() {
    let dev = Dev::start();
    dev.sh(
        r#"mkdir -p in/a; echo 1 > in/fine; head -c 262145 /dev/zero > in/a/big; ln -s fine in/link
        mkfifo in/pipe; touch "in/$(printf 'bell\a')""#,
    )
    .ok();
    let refusal = dev.run("push in /cfg").fails(2, "nothing was changed");
    for name in ["a/big: it has 262145 bytes", "link: it is a symbolic", "pipe", "bell"] {
        assert!(refusal.stderr.contains(name), "{name} is not in {}", refusal.stderr);
    }
    assert!(!refusal.stderr.contains('\x07'));
    dev.run("stat /cfg").fails(3, "");
}

#[test]
fn a_directory_is_one_transaction_unless_the_push_says_otherwise() {
    let dev = Dev::start();
    dev.sh("mkdir -p in/small in/large; echo 1 > in/small/a; echo 2 > in/small/b
        for n in $(seq 13); do head -c 262144 /dev/urandom > in/large/$n; done")
        .ok();
    let pushed = dev.run("push in /cfg").fails(0, "/cfg/large needs 2 transactions");
    assert!(!pushed.stderr.contains("/cfg/small"));
    let small = dev.run("ls /cfg/small --json").json();
    assert_eq!(small[0]["content_generation"], small[1]["content_generation"]);
    dev.run("pull /cfg out").ok();
    assert!(contents_of(&dev, "in") == contents_of(&dev, "out"));
}

#[test]
fn no_name_in_the_cell_makes_a_pull_write_through_a_link_or_into_git() {
    let dev = Dev::start();
    dev.sh(
        "for name in link/f file .git/config sub/.GIT/config .sub.rimlock-mirror; do rimlock put /cfg/$name bad; done
        mkdir -p out/.git outside; echo good > outside/file; echo good > out/.git/config
        ln -s ../outside out/link; ln -s ../outside/file out/file",
    )
    .ok();
    let outside = contents_of(&dev, "outside");
    dev.run("pull /cfg out").fails(2, "a symbolic link is there");
    dev.run("pull /cfg out --delete").ok();
    assert_eq!(contents_of(&dev, "outside"), outside);
    assert_eq!((dev.read("out/link/f"), dev.read("out/file")), ("bad".into(), "bad".into()));
    assert!(dev.read("out/.git/config") == "good\n" && !dev.file("out/sub/.GIT").exists());
    assert!(!dev.file("out/.sub.rimlock-mirror").exists());
}

#[test]
fn a_part_of_the_cell_is_rolled_back_from_a_backup_and_live_nodes_stay() {
    let dev = Dev::start();
    dev.sh("rimlock put /cfg/a/f good; rimlock put /other old; rimlock backup saved
        rimlock put /cfg/a/f bad; rimlock put /cfg/b/f bad; rimlock put /other new")
        .ok();
    let _member = dev.start("announce /cfg/a/member here");
    until("the member", || dev.run("stat /cfg/a/member").code() == 0);
    dev.run("pull /missing old --from-backup saved").fails(3, "has no /missing");
    dev.run("pull /cfg old --from-backup saved").ok();
    dev.run("push old /cfg --delete").fails(0, "keeping /cfg/a/member");
    assert_eq!(
        dev.run("ls -R / --values").ok(),
        "/cfg\n/cfg/a\n/cfg/a/f\tgood\n/cfg/a/member\there\n/other\tnew\n"
    );
    dev.run("pull /cfg now").ok();
    assert!(!contents_of(&dev, "now").contains_key(Path::new("a/member")));
}

#[test]
fn what_an_acl_forbids_is_named_before_a_push_or_a_pull_changes_anything() {
    let cell = TlsCell::start("alice");
    for line in
        ["put /acl/ops bob", "put /cfg/open/f old", "put /cfg/guarded/f old", "put /cfg/key k"]
    {
        cell.admin(line).ok();
    }
    cell.admin("acl set /cfg/guarded --write ops").ok();
    cell.admin("acl set /cfg/key --read ops").ok();
    let user = &cell.user;
    user.sh("mkdir -p in/open in/guarded; echo new | tee in/open/f in/guarded/f").ok();
    user.run("push in /cfg --tls alice").fails(77, "/cfg/guarded/f");
    assert_eq!(cell.admin("get /cfg/open/f").ok(), "old");
    user.run("pull /cfg out --tls alice").fails(77, "/cfg/key");
    assert!(!user.file("out").exists());
    user.sh("printf old > in/guarded/f").ok();
    assert_eq!(user.run("push in /cfg --tls alice").ok(), "0 created, 1 updated, 0 deleted\n");
}

#[test]
fn a_push_that_stops_halfway_says_so() {
    let dev = Dev::with("--partitions 1");
    let holder = dev.wrap("lock /cfg/old/lock --lock-delay 60s", "echo > held; sleep 600");
    dev.await_file("held");
    let locks = dev.run("locks /cfg/old/lock --json").json();
    dev.run(&format!("sessions evict {}", locks["locks"][0]["holders"][0]["id"].as_str().unwrap()))
        .ok();
    holder.finish();
    until("the lock-delay", || dev.run("stat /cfg/old/lock --json").json()["lock"].is_null());
    dev.sh("mkdir in; echo 1 > in/new").ok();
    dev.run("push in /cfg --delete").fails(75, "stopped after 1 changes");
}
