//! The options for TLS and for roles.

use std::{path::PathBuf, sync::Arc};

use clap::Args;
use rimlock_client::Connections;
use rimlock_grantor::{Roles, Security};
use rimlock_proto::{net::Dialer, tls::Tls};

use crate::exit::{Failure, Result};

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
        let tls = self.tls.as_ref().map(|dir| Tls::load(dir, self.tls_server_name.as_deref()));
        Ok(Dialer(tls.transpose().map_err(|error| Failure::usage(error.to_string()))?))
    }

    pub fn connections(&self) -> Result<Connections> {
        let secure = self
            .tls
            .as_ref()
            .map(|dir| Connections::with_tls(dir, self.tls_server_name.as_deref()));
        Ok(secure.transpose()?.unwrap_or_default())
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
    /// The principals of its proxies [default: rimlock-proxy]
    #[arg(long, value_name = "LIST", value_delimiter = ',', requires = "tls")]
    proxy_names: Vec<String>,
    /// The principals of its admins [default: rimlock-admin]
    #[arg(long, value_name = "LIST", value_delimiter = ',', requires = "tls")]
    admin_names: Vec<String>,
}

impl SecurityOptions {
    pub fn of_server(&self) -> Result<Option<Security>> {
        self.load("--server-names", |roles| &roles.servers)
    }

    pub fn of_proxy(&self) -> Result<Option<Security>> {
        self.load("--proxy-names", |roles| &roles.proxies)
    }

    /// A process without its own role would be refused by every other.
    fn load(&self, option: &str, own_role: fn(&Roles) -> &Vec<String>) -> Result<Option<Security>> {
        let Some((dir, tls)) = self.options.tls.as_ref().zip(self.options.dialer()?.0) else {
            return Ok(None);
        };
        let mut roles = Roles::default();
        let given = [&self.server_names, &self.proxy_names, &self.admin_names];
        for (names, given) in
            [&mut roles.servers, &mut roles.proxies, &mut roles.admins].into_iter().zip(given)
        {
            if !given.is_empty() {
                *names = given.iter().map(|name| name.trim().to_owned()).collect();
            }
        }
        let principal = tls.principal();
        if !own_role(&roles).contains(&principal) {
            let names = own_role(&roles).join(",");
            return Err(Failure::usage(format!(
                "the certificate in {} is {principal}'s, who is not in {option} {names}",
                dir.display()
            )));
        }
        Ok(Some(Security { tls, roles: Arc::new(roles) }))
    }
}
