//! The options for mutual TLS, and those that say which principals are servers, proxies and admins.

use std::{path::PathBuf, sync::Arc, time::Duration};

use clap::Args;
use rimlock_client::Connections;
use rimlock_server::{Roles, Security};
use rimlock_transport::{
    net::Dialer,
    tls::{InvalidTls, Tls},
};

use crate::{
    exit::{Failure, Result},
    log::say,
};

/// The time between two looks for TLS files that have yet to arrive.
const FILE_POLL_INTERVAL: Duration = Duration::from_millis(250);

#[derive(Args, Debug)]
pub struct TlsOptions {
    /// Use mutual TLS, with ca.crt, tls.crt and tls.key in this folder. They are reloaded on change
    #[arg(long, global = true, value_name = "DIR", env = "RIMLOCK_TLS")]
    pub tls: Option<PathBuf>,
    /// The name that servers' certificates must have [default: the host that is dialled]
    #[arg(long, global = true, value_name = "NAME", env = "RIMLOCK_TLS_SERVER_NAME")]
    tls_server_name: Option<String>,
}

impl TlsOptions {
    pub fn dialer(&self) -> Result<Dialer> {
        Ok(Dialer(self.load().map_err(|error| Failure::usage(error.to_string()))?))
    }

    /// Loads the TLS files, or returns `None` without `--tls`. Files that are missing are waited
    /// for, because they may arrive late while a machine boots.
    pub async fn await_files(&self) -> Result<Option<Tls>> {
        let mut reported = None;
        loop {
            match self.load() {
                Err(error) if error.is_early() => {
                    if reported.as_ref() != Some(&error) {
                        say(format_args!("waiting for the TLS files: {error}"));
                        reported = Some(error);
                    }
                }
                // Bad files do not count as wrong usage here. They may be half replaced, and a
                // service manager does not restart a command that has exited for wrong usage.
                loaded => return loaded.map_err(Failure::other),
            }
            tokio::time::sleep(FILE_POLL_INTERVAL).await;
        }
    }

    fn load(&self) -> Result<Option<Tls>, InvalidTls> {
        self.tls.as_ref().map(|dir| Tls::load(dir, self.tls_server_name.as_deref())).transpose()
    }

    pub fn connections(&self) -> Result<Connections> {
        let Some(dir) = &self.tls else { return Ok(Connections::default()) };
        Ok(Connections::with_tls(dir, self.tls_server_name.as_deref())?)
    }
}

/// How a server or proxy tells who is calling.
#[derive(Args, Debug)]
pub struct SecurityOptions {
    #[command(flatten)]
    pub options: TlsOptions,
    /// The principals of the cell's servers, parted by commas [default: rimlock-server]
    #[arg(long, value_name = "LIST", value_delimiter = ',', requires = "tls")]
    server_names: Vec<String>,
    /// The principals of the cell's proxies [default: rimlock-proxy]
    #[arg(long, value_name = "LIST", value_delimiter = ',', requires = "tls")]
    proxy_names: Vec<String>,
    /// The principals of the cell's admins [default: rimlock-admin]
    #[arg(long, value_name = "LIST", value_delimiter = ',', requires = "tls")]
    admin_names: Vec<String>,
}

impl SecurityOptions {
    pub async fn of_server(&self) -> Result<Option<Security>> {
        self.load("--server-names", |roles| &roles.servers).await
    }

    pub async fn of_proxy(&self) -> Result<Option<Security>> {
        self.load("--proxy-names", |roles| &roles.proxies).await
    }

    /// Loads the TLS files and the roles, or returns `None` without `--tls`. This fails unless the
    /// certificate's principal has `own_role`, because every other process would refuse this one.
    /// `option` is the option that lists that role.
    async fn load(
        &self,
        option: &str,
        own_role: fn(&Roles) -> &Vec<String>,
    ) -> Result<Option<Security>> {
        let Some(dir) = &self.options.tls else { return Ok(None) };
        let tls = self.options.await_files().await?.expect("--tls gives files or an error");
        let roles = self.roles();
        let principal = tls.principal();
        if !own_role(&roles).contains(&principal) {
            let names = own_role(&roles).join(",");
            return Err(Failure::usage(format!(
                "the certificate in {} is {principal}'s, who is not in {option} {names}",
                dir.display()
            )));
        }
        tls.serve_as(own_role(&roles)).map_err(Failure::other)?;
        Ok(Some(Security { tls, roles: Arc::new(roles) }))
    }

    /// Returns the default roles, except where an option names a role's principals.
    fn roles(&self) -> Roles {
        let replace = |names: &mut Vec<String>, given: &[String]| {
            if !given.is_empty() {
                *names = given.iter().map(|name| name.trim().to_owned()).collect();
            }
        };
        let mut roles = Roles::default();
        replace(&mut roles.servers, &self.server_names);
        replace(&mut roles.proxies, &self.proxy_names);
        replace(&mut roles.admins, &self.admin_names);
        roles
    }
}
