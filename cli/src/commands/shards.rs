//! `shards`: runs a command for each shard that this worker owns.

use std::time::Duration;

use clap::Args;
use futures_util::{StreamExt, stream::FuturesUnordered};
use rimlock_client::{
    Client,
    recipes::{Shard, Shards, Worker},
};
use rimlock_partition_map::Path;
use tokio::time::{sleep, timeout};

use crate::{
    common::{Common, prepare_retry},
    exit::{Exit, Failure, LOST, Result},
    log::say,
    os::{Daemons, Signal, Signals, ends_a_process},
    values::duration,
    wrapper::{Supervision, Supervisor},
};

/// The pause before a command that has ended by itself is started again.
const RESTART_PAUSE: Duration = Duration::from_secs(1);

#[derive(Args, Debug)]
pub struct ShardWorker {
    /// The directory of the shards. It is created if it is missing
    path: Path,
    /// How many shards there are. All the workers must give the same number
    #[arg(long, value_name = "N")]
    #[arg(value_parser = clap::value_parser!(u32).range(1..=i64::from(Shards::MAX_COUNT)))]
    count: u32,
    /// Kill a command that has not ended this long after it was asked to stop
    #[arg(long, value_name = "DUR", value_parser = duration, default_value = "10s")]
    stop_timeout: Duration,
    /// How long a shard stays unavailable if this process dies owning it, up to 60s
    #[arg(long, value_name = "DUR", value_parser = duration, default_value = "5s")]
    lock_delay: Duration,
    #[command(flatten)]
    supervisor: Supervisor,
    #[command(flatten)]
    common: Common,
}

impl ShardWorker {
    pub async fn run(self) -> Result {
        let mut signals = Signals::to_forward()?;
        let mut client = signals.interruptible(self.common.connect_when_up()).await??;
        let mut worker = signals.interruptible(self.join(&mut client)).await??;
        let mut running = FuturesUnordered::new();
        let result = loop {
            tokio::select! {
                biased;
                () = await_request_to_end(&mut signals) => break Ok(()),
                Some(ended) = running.next() => if let Err(failure) = ended {
                    break Err(failure);
                },
                shard = worker.next() => match shard {
                    Ok(shard) => running.push(self.run_shard(shard)),
                    Err(error) => break Err(error.into()),
                },
            }
        };
        // Leaving asks for every shard back, which stops the commands. A second signal kills them.
        let client = worker.client();
        drop(worker);
        tokio::select! {
            _ = running.by_ref().count() => {}
            () = await_request_to_end(&mut signals) => {}
        }
        drop(running);
        let _ = signals.interruptible(client.close()).await;
        result
    }

    async fn join(&self, client: &mut Client) -> Result<Worker> {
        loop {
            let shards = Shards::new(client, self.path.as_str(), self.count);
            match shards.lock_delay(self.lock_delay).join().await {
                Ok(worker) => return Ok(worker),
                Err(error) => prepare_retry(client, error).await?,
            }
        }
    }

    /// Runs the command until it ends or must stop, and then gives the shard up. An error means
    /// that no command can be started.
    async fn run_shard(&self, shard: Shard) -> Result {
        let number = shard.number();
        let name = format!("shard {number} of {}", self.path);
        say(format_args!("took {name}"));
        let how = Supervision {
            daemons: Daemons::End,
            variables: vec![("RIMLOCK_SHARD", number.to_string())],
            gets_terminal: false,
            stop_request: Box::pin(shard.wanted_back()),
        };
        let is_too_slow = async {
            shard.wanted_back().await;
            sleep(self.stop_timeout).await;
            Err(Failure::new(LOST, format!("killed the command of {name} (--stop-timeout)")))
        };
        let signals = &mut Signals::to_forward_only()?;
        match self.supervisor.supervise(shard.lock(), how, signals, is_too_slow).await {
            Ok(_) => match timeout(RESTART_PAUSE, shard.wanted_back()).await {
                Ok(()) => say(format_args!("gave up {name}")),
                Err(_) => say(format_args!("the command of {name} has ended by itself")),
            },
            Err(Failure { exit: Exit::Code(LOST), message: Some(why) }) => say(why),
            // A signal came before the command could start, or while it was frozen.
            Err(Failure { message: None, .. }) => {}
            Err(failure) => return Err(failure),
        }
        Ok(())
    }
}

/// Waits for TERM, INT or QUIT. HUP is only passed on, because to a service it means "reload".
async fn await_request_to_end(signals: &mut Signals) {
    loop {
        let signal = signals.next().await;
        if signal != Signal::SIGHUP && ends_a_process(signal) {
            return;
        }
    }
}
