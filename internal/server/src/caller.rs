//! Who is calling, and what its role allows.

use std::sync::Arc;

use rimlock_proto::{Code, Failure, Request};

/// Which principals have which role.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Roles {
    /// They may speak Raft, and read anything.
    pub servers: Vec<String>,
    /// They may speak for other principals, and read anything.
    pub proxies: Vec<String>,
    /// They pass every ACL, and may change members, back up, inspect and evict.
    pub admins: Vec<String>,
}

impl Default for Roles {
    fn default() -> Self {
        let one = |name: &str| vec![name.to_owned()];
        Self {
            servers: one("rimlock-server"),
            proxies: one("rimlock-proxy"),
            admins: one("rimlock-admin"),
        }
    }
}

impl Roles {
    /// The caller that has proved to be `principal`.
    pub fn caller(self: &Arc<Self>, principal: &str) -> Caller {
        let among = |names: &[String]| names.iter().any(|name| name == principal);
        let (server, proxy, admin) =
            (among(&self.servers), among(&self.proxies), among(&self.admins));
        Caller(Some(Arc::new(Known {
            principal: principal.to_owned(),
            server,
            proxy,
            admin,
            roles: self.clone(),
        })))
    }
}

/// Who made a call. Without TLS there are no principals, and nothing is checked: that is the default.
#[derive(Clone, Debug, Default)]
pub struct Caller(Option<Arc<Known>>);

#[derive(Debug)]
struct Known {
    principal: String,
    server: bool,
    proxy: bool,
    admin: bool,
    roles: Arc<Roles>,
}

impl Caller {
    /// Its principal, if it must pass ACLs to change a node.
    pub fn checked_writer(&self) -> Option<&str> {
        self.0.as_ref().filter(|known| !known.admin).map(|known| known.principal.as_str())
    }

    /// Its principal, if it must pass ACLs to read a node.
    pub fn checked_reader(&self) -> Option<&str> {
        self.checked_writer().filter(|_| !self.is(|known| known.server || known.proxy))
    }

    fn is(&self, role: impl FnOnce(&Known) -> bool) -> bool {
        self.0.as_deref().is_none_or(role)
    }

    fn require(&self, allowed: impl FnOnce(&Known) -> bool, who_may: &str) -> Result<(), Failure> {
        match &self.0 {
            Some(known) if !allowed(known) => Err(Failure::new(
                Code::Denied,
                format!("only {who_may}, and {} is not one", known.principal),
            )),
            _ => Ok(()),
        }
    }

    /// Checks a gRPC method of a service other than the API. One that is not listed needs an admin.
    pub(crate) fn check_method(&self, path: &str) -> Result<(), Failure> {
        let open = [
            "/rimlock.v1.Rimlock/",
            "/rimlock.v1.Admin/Describe",
            "/grpc.health.",
            "/grpc.reflection.",
        ];
        if open.iter().any(|prefix| path.starts_with(prefix)) {
            Ok(())
        } else if path.starts_with("/rimlock.consensus.") {
            self.require(|known| known.server, "a server may speak Raft")
        } else {
            // Servers enlist a server that has just been added, and raise the cell's level.
            let servers_too =
                matches!(path, "/rimlock.v1.Admin/Enlist" | "/rimlock.v1.Admin/RequireLevel");
            self.require(|known| known.admin || known.server && servers_too, "an admin may do that")
        }
    }

    /// Checks that its role allows `request`, and writes into it whom it is made for. Returns that
    /// caller: only a proxy may name another.
    pub fn vouch(&self, request: &mut Request) -> Result<Self, Failure> {
        let Some(known) = &self.0 else { return Ok(Self(None)) };
        let is_proxy = |known: &Known| known.proxy;
        match request {
            Request::KeepAlive(call) => {
                if !call.holding.is_empty() || call.more_holding || !call.withheld.is_empty() {
                    self.require(is_proxy, "a proxy may name what its clients cache")?;
                }
                if call.tenure == 0 {
                    let identity = call.identity.get_or_insert_default();
                    identity.principal.clone_from(&known.principal);
                    if !identity.proxy_address.is_empty() {
                        self.require(is_proxy, "a proxy may check in as one")?;
                    }
                }
            }
            Request::Attach(_) => self.require(is_proxy, "a proxy may attach a session")?,
            Request::EndSession(end) if end.lapsed.is_some() => {
                self.require(is_proxy, "a proxy may report a session's end")?
            }
            Request::ChangeBody(_) => {
                self.require(|known| known.server, "a server may change a directory's body")?
            }
            // Servers and proxies pass these on, having checked them.
            Request::Inspect(_) | Request::Evict(_) => {
                self.require(
                    |known| known.admin || known.server || known.proxy,
                    "an admin may inspect or evict sessions",
                )?;
            }
            _ => {}
        }
        let Some((_, context)) = request.as_change() else { return Ok(self.clone()) };
        if context.principal.is_empty() || context.principal == known.principal {
            context.principal.clone_from(&known.principal);
            return Ok(self.clone());
        }
        self.require(is_proxy, "a proxy may speak for another principal")?;
        Ok(known.roles.caller(&context.principal))
    }
}
