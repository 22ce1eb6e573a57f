//! `dev`: a whole cell in one process, with a proxy and a gateway, for trying things out.

use std::{net::SocketAddr, path::PathBuf};

use clap::Args;
use futures_util::FutureExt;
use rimlock_local_cell::LocalCell;
use rimlock_proto::{DEFAULT_PORT, lease::DEFAULT_LEASE};

use super::{
    gateway::{Ports, address_lines, addresses_json},
    serve::{Serving, stop},
};
use crate::{
    exit::{Failure, Result},
    os::Signals,
    values::{partition_count, socket_address},
};

/// The fewest servers that keep a quorum when one of them fails.
const SERVERS: usize = 3;

#[derive(Args, Debug)]
pub struct Dev {
    /// Keep the data in this folder. Without it, the data is deleted when the cell stops
    #[arg(long, value_name = "DIR")]
    dir: Option<PathBuf>,
    /// Where the proxy listens. Port 0 picks a free one
    #[arg(long, value_name = "ADDR", value_parser = socket_address, default_value = "127.0.0.1:7400")]
    listen: SocketAddr,
    /// How many partitions a new cell has
    #[arg(long, value_name = "N", value_parser = partition_count(), default_value_t = 4)]
    partitions: u32,
    #[command(flatten)]
    gateway: Ports,
    #[command(flatten)]
    serving: Serving,
}

impl Dev {
    pub async fn run(self) -> Result {
        self.serving.check(self.listen)?;
        if !self.serving.insecure {
            self.gateway.require_loopback()?;
        }
        let mut builder = LocalCell::builder().partitions(self.partitions).listen(self.listen);
        builder =
            builder.servers(SERVERS).proxies(1).lease(self.serving.lease.unwrap_or(DEFAULT_LEASE));
        if let Some(dir) = &self.dir {
            builder = builder.dir(dir);
        }
        let mut signals = Signals::to_stop()?;
        let cell = signals.interruptible(builder.start()).await?.map_err(Failure::other)?;
        let proxy = cell.endpoints();
        let servers = cell.server_endpoints();
        let gateway = match self.gateway.start_for_dev(self.listen, &proxy).await {
            Ok(gateway) => gateway,
            Err(failure) => return stop(&mut signals, cell.stop()).await.and(Err(failure)),
        };
        let ports = address_lines(&gateway);
        let data = self.dir.as_ref().map_or("temporary".into(), |dir| dir.display().to_string());
        let export = match self.listen.port() {
            DEFAULT_PORT => String::new(),
            _ => format!("  export RIMLOCK_ENDPOINTS={proxy}\n"),
        };
        let text = format!(
            "servers  {servers}\nproxy    {proxy}\n{ports}data     {data}\n\n\
             In another terminal, try:\n{export}  \
             rimlock put /hello world\n  \
             rimlock get /hello\n  \
             rimlock lock /jobs/demo -- echo I hold the lock\n\n\
             ready on {proxy}"
        );
        let mut json = addresses_json(&gateway);
        json["servers"] = servers.split(',').collect();
        json["ready"] = true.into();
        json["proxy"] = proxy.into();
        self.serving.report(text, json).await;
        signals.next().await;
        stop(&mut signals, gateway.stop().then(|()| cell.stop())).await
    }
}
