//! The commands for files and directories: `put`, `get`, `ls`, `mkdir`, `rm` and `acl`.

use futures_util::{StreamExt, stream};
use rimlock_client::{Client, Error, MAX_FILE_BYTES, Status};
use serde_json::json;

use crate::{
    cell::{Dev, RUNTIME, User},
    process::until,
};

#[test]
fn bytes_come_back_exactly() {
    let dev = Dev::start();
    let bytes: Vec<u8> = (0..256 * 1024).map(|n| (n % 251) as u8).collect();
    std::fs::write(dev.file("in"), &bytes).unwrap();
    assert_eq!(dev.sh("rimlock put /a/b/c < in; rimlock get //a/b/c/").bytes, bytes);
    assert_eq!(dev.sh("rimlock put /n -5; rimlock get /n").ok(), "-5");
    assert_eq!(dev.sh("rimlock put /n -; rimlock get /n").ok(), "");

    let binary = dev.sh(r"printf '\377' | rimlock put /b; rimlock get /b --json").json();
    assert_eq!((&binary["value_base64"], &binary["value"]), (&json!("/w=="), &json!(null)));
    let text = dev.sh("rimlock put /b é; RIMLOCK_JSON=1 rimlock get /b").json();
    assert_eq!((&text["value"], &text["size"]), (&json!("é"), &json!(2)));
    assert_eq!(text["checksum"].as_str().unwrap().len(), 16);

    let piped = dev.sh("(rimlock get /a/b/c; echo $? > code) | head -c 1");
    assert_eq!((piped.stderr.as_str(), dev.read("code").as_str()), ("", "0\n"));
}

#[test]
fn conditions_that_are_not_met_have_their_own_exit_status() {
    let dev = Dev::start();
    dev.run("get /d/f").fails(3, "/d/f");
    dev.run("mkdir /d/e").fails(3, "/d");
    let first = dev.run("put /d/f 1 --if-absent --json").json()["content_generation"].clone();
    dev.run("put /d/f 2 --if-absent").fails(4, "/d/f");
    dev.run(&format!("put /d/f 3 --if-generation {first}")).ok();
    dev.run(&format!("put /d/f 4 --if-generation {first}")).fails(4, "generation");
    dev.run(&format!("rm /d/f --if-generation {first}")).fails(4, "generation");
    dev.run("mkdir /d").fails(4, "/d");
    dev.run("mkdir -p /d").ok();
    dev.run("rm /d").fails(4, "/d");
    dev.run("get /d").fails(2, "directory");

    let fenced = "rimlock put /d/f 5 --sequencer $RIMLOCK_SEQUENCER && echo $RIMLOCK_SEQUENCER";
    let stale = dev.wrap("lock /d/lock", fenced).finish().ok();
    for line in ["check", "put /d/f 6 --sequencer", "rm /d/f --sequencer"] {
        dev.run(&format!("{line} {stale}")).fails(4, "stale");
    }
    assert_eq!(dev.run("get /d/f").ok(), "5");
}

#[test]
fn trees_are_listed_in_order_and_deleted_whole() {
    let dev = Dev::start();
    let direct = User::of(&dev.servers.join(","));
    direct
        .sh(r"rimlock put /t/b/x 1; printf 'two\nlines' | rimlock put /t/a; rimlock mkdir /t/c")
        .ok();
    assert_eq!(dev.run("ls /t").ok(), "a\nb\nc\n");
    assert_eq!(dev.run("ls /t/a").ok(), "/t/a\n");
    assert_eq!(dev.run("ls /t -R --values").ok(), "/t/a\ttwo\\nlines\n/t/b\n/t/b/x\t1\n/t/c\n");
    assert!(dev.run("ls -l /t").ok().lines().nth(2).unwrap().starts_with('d'));
    assert_eq!(dev.run("ls /t --json").json()[1]["name"], "b");
    assert_eq!(dev.run("ls /t/c --json").json(), json!([]));
    assert_eq!(dev.run("rm -r /t --json").json()["deleted"], 5);
    direct.run("ls /t").fails(3, "/t");
}

#[test]
fn acl_names_change_one_at_a_time_and_are_inherited() {
    let dev = Dev::start();
    dev.sh("rimlock put /acl/r alice; rimlock put /acl/w bob").ok();
    dev.sh("rimlock mkdir /d; rimlock acl set /d --read r; rimlock acl set /d --write w").ok();
    let acl = dev.sh("rimlock put /d/f x; rimlock acl get /d/f").ok();
    assert_eq!(acl, "read    r\nwrite   w\nchange  (whoever may read and write)\n");
    dev.run("acl set /d").fails(2, "--read");
}

#[test]
fn the_completion_script_is_one_that_bash_takes() {
    let script = "bash -c 'source <(rimlock completions bash); COMP_WORDS=(rimlock lock --on-j)
        COMP_CWORD=2; _rimlock rimlock --on-j lock; echo $COMPREPLY'";
    assert_eq!(User::of("").sh(script).ok(), "--on-jeopardy\n");
}

/// Lists and deletes a directory of `count` files, while the session that made it holds a lock.
fn list_and_delete(count: usize) {
    let dev = Dev::start();
    let names = Vec::from_iter((0..count).map(|n| format!("{n:06}")));
    let client = RUNTIME.block_on(Client::connect(&dev.endpoints)).unwrap();
    let lock = RUNTIME.block_on(async {
        client.mkdir("/big").await.unwrap();
        let lock = client.lock("/big").await.unwrap();
        let put = async |name: &String| {
            // The oversized write shares its connection with a thousand calls, and must fail alone.
            if name.ends_with("1000") {
                let refusal = client.put("/big/over", vec![0; MAX_FILE_BYTES + 1]).await;
                assert!(matches!(&refusal, Err(Error::Invalid(why) | Error::Limit(why)) if why.contains("256 KiB")), "{refusal:?}");
                client.put("/full", vec![0; MAX_FILE_BYTES]).await.unwrap();
            }
            client.put(&format!("/big/{name}"), "x").await.unwrap();
        };
        stream::iter(&names).for_each_concurrent(1000, put).await;
        lock
    });
    assert!(dev.run("ls /big").ok().lines().eq(&names), "the listing differs");
    assert_eq!(dev.run("ls /big --json").ok().matches("\"name\"").count(), count);
    assert_eq!(lock.status(), Status::Safe);
    RUNTIME.block_on(lock.release()).unwrap();

    let mut delete = dev.start("rm -r /big --json");
    // The deletion may take longer than one wait allows, so the test only asks for steady progress.
    for name in names.iter().step_by(10_000) {
        until(name, || {
            !RUNTIME.block_on(client.uncached().exists(&format!("/big/{name}"))).unwrap()
                || !delete.is_running()
        });
    }
    assert_eq!(delete.finish().json()["deleted"], count + 1);
    assert_eq!(dev.run("ls /").ok().replace("acl\n", ""), "full\n");
}

#[test]
fn a_directory_of_several_pages_is_listed_and_deleted() {
    list_and_delete(2100);
}

#[test]
#[ignore = "it takes minutes, so .ci/large-directory runs it"]
fn a_directory_of_half_a_million_files_is_listed_and_deleted() {
    list_and_delete(500_000);
}
