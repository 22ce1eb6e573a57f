//! The list of commands, with their help text. Each command's options and code are in a module
//! below.
//!
//! The doc comments on types and fields that derive clap's traits are the text of `--help`.

mod acl;
mod announce;
mod backup;
mod certs;
mod dev;
mod files;
mod gateway;
mod init;
mod inspect;
mod lock;
mod member;
mod mirror;
mod mirror_tree;
mod once;
mod reload;
mod serve;
mod shards;
mod status;
mod transfer;
mod tree;
mod txn;
mod update;
mod watch;

use clap::{CommandFactory, Parser};
use clap_complete::Shell;

use crate::{exit::Result, output::print};

const OVERVIEW: &str = "\
Start with `rimlock dev`.

Exit status:
   0  done                              69  unavailable, and nothing changed
   1  failed for another reason         74  outcome unknown
   2  wrong usage or invalid input      75  lock busy
   3  not found                         76  session or lock lost
   4  condition not met                 77  permission denied";

macro_rules! examples {
    ($($line:literal),+) => { concat!("Examples:", $("\n  ", $line),+) };
}

/// A lock and name service: small files, coarse locks and elections
#[derive(Parser, Debug)]
#[command(name = "rimlock", version, after_help = OVERVIEW, max_term_width = 100)]
pub enum Command {
    /// Run a whole cell on this machine: three servers, a proxy and a gateway
    #[command(after_help = examples!("rimlock dev", "rimlock dev --dir ./cell --listen :0"))]
    Dev(dev::Dev),

    /// Write a file
    #[command(after_help = examples!(
        "rimlock put /config/motd hello",
        "rimlock put /config/app.toml --if-generation 7 < app.toml",
        "rimlock put /jobs/run- 'make all' --sequential"
    ))]
    Put(files::Put),
    /// Print a file's exact bytes
    #[command(after_help = examples!("rimlock get /config/motd"))]
    Get(files::Node),
    /// Print a node's metadata
    #[command(after_help = examples!("rimlock stat /config/motd --json"))]
    Stat(files::Node),
    /// List a directory
    #[command(after_help = examples!("rimlock ls /svc/web --values", "rimlock ls -lR /"))]
    Ls(tree::Ls),
    /// Create a directory
    #[command(after_help = examples!("rimlock mkdir -p /svc/web"))]
    Mkdir(files::Mkdir),
    /// Delete a file or a directory
    #[command(after_help = examples!("rimlock rm /config/motd", "rimlock rm -r /scratch"))]
    Rm(tree::Rm),
    /// Check, write and delete files of one directory, together or not at all
    ///
    /// FILE is a JSON list of steps. Each has "op" ("put", "delete" or "check") and "path". A put
    /// has "value" or "value_base64". Any step may have one of "if_generation": N, "if_absent":
    /// true and "if_exists": true. The exit status is 4 if a condition fails.
    #[command(after_help = examples!(
        "rimlock txn steps.json",
        r#"echo '[{"op": "put", "path": "/cfg/a", "value": "1"}, {"op": "delete", "path": "/cfg/b"}]' | rimlock txn"#
    ))]
    Txn(txn::Txn),
    /// Pass a file through a command, and again if somebody else wrote the file meanwhile
    ///
    /// The command reads the old contents, which are empty if there is no file, and prints the new
    /// ones. If it fails, nothing is written and its exit status is passed on.
    #[command(after_help = examples!("rimlock update /config/app.json -- jq '.replicas += 1'"))]
    Update(update::Update),
    /// Load a local folder into a directory, writing only what differs
    ///
    /// Each directory's files change in one transaction. Anything called .git is skipped.
    #[command(after_help = examples!(
        "rimlock push ./config /config --delete --dry-run",
        "rimlock push ./config /config --delete"
    ))]
    Push(transfer::PushFolder),
    /// Save a directory and all that is under it in a local folder
    #[command(after_help = examples!(
        "rimlock pull /config ./config",
        "rimlock pull /config ./yesterday --from-backup cell.backup"
    ))]
    Pull(transfer::PullFolder),
    /// Print a node's state and then its events, or keep a local copy of a file or a tree
    #[command(after_help = examples!(
        "rimlock watch /svc/web",
        "rimlock watch /config/nginx --output nginx.conf --exec 'nginx -s reload' --splay 10s",
        "rimlock watch /config/sites -R --output /etc/nginx/conf.d --exec 'nginx -s reload'"
    ))]
    Watch(watch::Watch),

    /// Run a command while holding a lock
    ///
    /// The command gets RIMLOCK_SEQUENCER and RIMLOCK_GENERATION, and its exit status is passed on.
    /// It and all its descendants are frozen just before the lease runs out, thawed if the lock
    /// turns out safe, and killed if it is lost or this process dies. They end with the command,
    /// except the daemons of a command that succeeds. No signal reaches a container or another
    /// user's process: stop those with --on-lost.
    #[command(after_help = examples!(
        "rimlock lock /jobs/migrate -- ./migrate.sh",
        "rimlock lock /jobs/report --once \"$(date -u +%F)\" -- ./report.sh",
        "rimlock lock /jobs/reboots --slots 3 -- ./reboot.sh"
    ))]
    Lock(lock::Lock),
    /// Run a command while leading, and publish a value that `leader` prints
    ///
    /// The command is run as `lock` runs it, except that no daemon outlives it. A candidate waits
    /// for a cell that is not up yet, unless --try, --wait or --timeout sets a limit.
    #[command(after_help = examples!(
        "rimlock elect /db/primary \"$(hostname):5432\" --ready pg_isready -- ./run-primary.sh"
    ))]
    Elect(lock::Elect),
    /// Run a command for each of this worker's shards, which stay evenly spread over the workers
    ///
    /// Each command gets RIMLOCK_SHARD, from 0, and is run as `elect` runs its command. A command
    /// whose shard must move gets --stop-signal. One that ends by itself is started again.
    #[command(after_help = examples!("rimlock shards /work/mail --count 12 -- ./deliver.sh"))]
    Shards(shards::ShardWorker),
    /// Print what the present leader has published, or exit with 3 if there is none
    #[command(after_help = examples!("rimlock leader /db/primary", "rimlock leader /db/primary --watch"))]
    Leader(watch::Leader),
    /// Keep an ephemeral file for as long as a service is up
    ///
    /// It waits for an earlier owner of the file to go. The command starts even if the cell is out
    /// of reach, and an outage never stops it: the file is announced once the cell is there.
    #[command(after_help = examples!(
        "rimlock announce /svc/web/a 10.0.0.7:80 --check 'curl -sf localhost' --drain 5s -- ./serve"
    ))]
    Announce(announce::Announce),
    /// Exit with 0 if a sequencer is valid, and with 4 if it is stale
    #[command(after_help = examples!("rimlock check \"$RIMLOCK_SEQUENCER\""))]
    Check(lock::Check),
    /// Print or change a node's ACL names
    #[command(after_help = examples!("rimlock acl set /config --write deployers"))]
    Acl(acl::Acl),

    /// Run one server. A blank one waits for `init`
    #[command(after_help = examples!("rimlock master --data ./a --listen 127.0.0.1:7401"))]
    Master(serve::Master),
    /// Form a cell from blank servers. It is safe to repeat
    #[command(after_help = examples!("rimlock init --endpoints :7401,:7402,:7403"))]
    Init(init::Init),
    /// Add, remove or replace a server. It is safe to interrupt and to repeat
    #[command(after_help = examples!("rimlock member add db4:7400"))]
    Member(member::Member),
    /// Save the namespace to a file, or check such a file
    #[command(after_help = examples!(
        "rimlock backup cell.backup",
        "rimlock backup cell.backup --verify",
        "rimlock backup - | gzip > cell.backup.gz",
        "rimlock backup cell.backup --data /var/lib/rimlock"
    ))]
    Backup(backup::Save),
    /// Run one proxy
    #[command(after_help = examples!("rimlock proxy --endpoints :7401,:7402,:7403 --listen :7400"))]
    Proxy(serve::Proxy),
    /// Serve the namespace over DNS and read-only HTTP, with a status page
    ///
    /// web.svc.rimlock and _web._tcp.svc.rimlock name /svc/web. With neither --http nor --dns it
    /// serves both, on 127.0.0.1:7480 and 127.0.0.1:7453.
    #[command(after_help = examples!(
        "rimlock gateway --endpoints :7401,:7402,:7403",
        "rimlock gateway --dns 127.0.0.1:53 --domain svc.example.com --root /svc"
    ))]
    Gateway(gateway::Gateway),
    /// Show the servers and partitions, and exit with 69 if one has no master
    #[command(after_help = examples!(
        "rimlock status --wait-healthy --timeout 1m",
        "rimlock status --can-stop db2:7400 && ssh db2 reboot"
    ))]
    Status(status::Status),
    /// Show who is connected, or evict a session
    #[command(after_help = examples!("rimlock sessions"))]
    Sessions(inspect::Sessions),
    /// Show who holds and awaits locks, and what is holding up a write
    #[command(after_help = examples!("rimlock locks /jobs"))]
    Locks(inspect::Locks),

    /// Make a certificate authority, and certificates for --tls
    #[command(subcommand, after_help = examples!("rimlock certs init ./ca"))]
    Certs(certs::Certs),
    /// Print a script that completes commands and options
    #[command(after_help = examples!("source <(rimlock completions bash)"))]
    Completions {
        /// The shell that will read it
        shell: Shell,
    },
}

impl Command {
    pub async fn run(self) -> Result {
        match self {
            Self::Dev(dev) => dev.run().await,
            Self::Put(put) => put.run().await,
            Self::Get(node) => node.get().await,
            Self::Stat(node) => node.stat().await,
            Self::Ls(ls) => ls.run().await,
            Self::Mkdir(mkdir) => mkdir.run().await,
            Self::Rm(rm) => rm.run().await,
            Self::Txn(txn) => txn.run().await,
            Self::Update(update) => update.run().await,
            Self::Push(push) => push.run().await,
            Self::Pull(pull) => pull.run().await,
            Self::Shards(shards) => shards.run().await,
            Self::Watch(watch) => watch.run().await,
            Self::Lock(lock) => lock.run().await,
            Self::Elect(elect) => elect.run().await,
            Self::Leader(leader) => leader.run().await,
            Self::Announce(announce) => announce.run().await,
            Self::Check(check) => check.run().await,
            Self::Acl(acl) => acl.run().await,
            Self::Master(master) => master.run().await,
            Self::Init(init) => init.run().await,
            Self::Member(member) => member.run().await,
            Self::Backup(save) => save.run().await,
            Self::Proxy(proxy) => proxy.run().await,
            Self::Gateway(gateway) => gateway.run().await,
            Self::Status(status) => status.run().await,
            Self::Sessions(sessions) => sessions.run().await,
            Self::Locks(locks) => locks.run().await,
            Self::Certs(certs) => certs.run(),
            Self::Completions { shell } => {
                let mut script = Vec::new();
                clap_complete::generate(shell, &mut Self::command(), "rimlock", &mut script);
                print(script).await
            }
        }
    }

    /// Whether the command serves others. A server gets more threads and more open files, and never
    /// waits for its standard output.
    pub fn is_server(&self) -> bool {
        matches!(self, Self::Dev(_) | Self::Master(_) | Self::Proxy(_) | Self::Gateway(_))
    }

    /// The filter for the log, unless `RIMLOCK_LOG` gives another.
    pub fn default_log_filter(&self) -> &'static str {
        match self {
            // hickory would warn of each malformed query.
            Self::Master(_) | Self::Proxy(_) | Self::Gateway(_) => {
                "warn,rimlock=info,openraft=off,hickory_proto=error"
            }
            // The servers of `dev` lose touch with each other only while `dev` stops, which needs
            // no warning.
            _ => "warn,openraft=off,rimlock_consensus::peer=error",
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Splits a line as a shell would, as far as the examples need.
    fn words(line: &str) -> Vec<String> {
        let mut words = vec![String::new()];
        let mut quote = None;
        for c in line.chars() {
            match (c, quote) {
                ('\'' | '"', None) => quote = Some(c),
                (c, Some(open)) if c == open => quote = None,
                (' ', None) => words.push(String::new()),
                ('<' | '&' | '|' | ')', None) => break,
                (c, _) => words.last_mut().unwrap().push(c),
            }
        }
        words.retain(|word| !word.is_empty());
        words
    }

    #[test]
    fn every_command_has_examples_that_parse() {
        let mut commands: Vec<_> = Command::command().get_subcommands().cloned().collect();
        while let Some(command) = commands.pop() {
            let help = command.get_after_help().map(ToString::to_string).unwrap_or_default();
            assert!(help.lines().count() > 1, "{command} has no example");
            for line in help.lines().skip(1) {
                let line = line.replace("$RIMLOCK_SEQUENCER", "exclusive:1:/a");
                let parsed = Command::try_parse_from(words(&line[line.find("rimlock").unwrap()..]));
                assert!(parsed.is_ok(), "{line}: {}", parsed.unwrap_err());
            }
            commands.extend(command.get_subcommands().cloned());
        }
    }
}
