//! Who is calling, and what the caller's role allows. ACLs are checked separately, in `access`.

use std::sync::Arc;

use rimlock_proto::{Code, Failure, Request};

/// Which principals have which role.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Roles {
    /// The principals that may speak Raft, and read anything.
    pub servers: Vec<String>,
    /// The principals that may speak for other principals, and read anything.
    pub proxies: Vec<String>,
    /// The principals that pass every ACL, and may change members, back up, inspect and evict.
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
        Caller::of(Arc::new(Authenticated {
            principal: principal.to_owned(),
            server: among(&self.servers),
            proxy: among(&self.proxies),
            admin: among(&self.admins),
            roles: self.clone(),
        }))
    }
}

/// Who made a call. The default is a caller without TLS, which has no principal and passes every
/// check.
#[derive(Clone, Debug, Default)]
pub struct Caller {
    proved: Option<Arc<Authenticated>>,
    connection: u64,
}

/// A caller that has proved its principal, and the roles that the principal has.
#[derive(Debug)]
struct Authenticated {
    principal: String,
    server: bool,
    proxy: bool,
    admin: bool,
    /// All the roles, to look up a principal that a proxy speaks for.
    roles: Arc<Roles>,
}

impl Caller {
    fn of(proved: Arc<Authenticated>) -> Self {
        Self { proved: Some(proved), connection: 0 }
    }

    /// Names the connection that the caller's calls come on, by a number that no other has.
    #[must_use]
    pub fn on_connection(self, connection: u64) -> Self {
        Self { connection, ..self }
    }

    /// The number of the caller's connection. Calls that come on none share the number 0.
    pub fn connection(&self) -> u64 {
        self.connection
    }

    /// Whether the caller has no principal, because the process does not use TLS.
    pub(crate) fn is_unchecked(&self) -> bool {
        self.proved.is_none()
    }

    /// Whether the caller has proved to be a server or a proxy.
    pub(crate) fn is_proved_peer(&self) -> bool {
        self.proved.as_ref().is_some_and(|caller| caller.server || caller.proxy)
    }

    /// The caller's principal, if the caller must pass ACLs to change a node.
    pub fn checked_writer(&self) -> Option<&str> {
        self.proved.as_ref().filter(|caller| !caller.admin).map(|caller| caller.principal.as_str())
    }

    /// The caller's principal, if the caller must pass ACLs to read a node.
    pub fn checked_reader(&self) -> Option<&str> {
        let caller = self.proved.as_ref()?;
        let reads_anything = caller.admin || caller.server || caller.proxy;
        (!reads_anything).then_some(caller.principal.as_str())
    }

    /// Refuses a caller that is not `allowed`. `who_may` completes the sentence "only ...".
    fn require(
        &self,
        allowed: impl FnOnce(&Authenticated) -> bool,
        who_may: &str,
    ) -> Result<(), Failure> {
        match &self.proved {
            Some(caller) if !allowed(caller) => Err(Failure::new(
                Code::Denied,
                format!("only {who_may}, and {} is not one", caller.principal),
            )),
            _ => Ok(()),
        }
    }

    /// Checks that the caller may use the gRPC method at `path`. A method that is not listed here
    /// needs an admin. The API is open to all, since [`vouch`](Self::vouch) checks each of its calls.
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
            self.require(|caller| caller.server, "a server may speak Raft")
        } else {
            // Servers enlist a server that has just been added, and raise the cell's level.
            let servers_too =
                matches!(path, "/rimlock.v1.Admin/Enlist" | "/rimlock.v1.Admin/RequireLevel");
            self.require(
                |caller| caller.admin || (caller.server && servers_too),
                "an admin may do that",
            )
        }
    }

    /// Checks that the caller's role allows `request`, and writes into the request the principal
    /// that it is made for. Returns the caller with that principal, which differs from this caller
    /// only when a proxy speaks for one of its clients.
    pub fn vouch(&self, request: &mut Request) -> Result<Self, Failure> {
        let Some(caller) = &self.proved else {
            // Nodes record the principal of a change, so one that nobody has proved must not stay.
            if let Some((_, context)) = request.as_change() {
                context.principal.clear();
            }
            return Ok(Self::default());
        };
        let is_proxy = |caller: &Authenticated| caller.proxy;
        match request {
            Request::KeepAlive(call) => {
                if !call.holding.is_empty() || call.more_holding || !call.withheld.is_empty() {
                    self.require(is_proxy, "a proxy may name what its clients cache")?;
                }
                if call.is_check_in() {
                    let identity = call.identity.get_or_insert_default();
                    identity.principal.clone_from(&caller.principal);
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
                self.require(|caller| caller.server, "a server may change a directory's body")?
            }
            // Servers and proxies pass an admin's calls on, once they have checked the admin's role.
            Request::Inspect(_) | Request::Evict(_) => {
                self.require(
                    |caller| caller.admin || caller.server || caller.proxy,
                    "an admin may inspect or evict sessions",
                )?;
            }
            _ => {}
        }
        let Some((_, context)) = request.as_change() else { return Ok(self.clone()) };
        if context.principal.is_empty() || context.principal == caller.principal {
            context.principal.clone_from(&caller.principal);
            return Ok(self.clone());
        }
        self.require(is_proxy, "a proxy may speak for another principal")?;
        Ok(caller.roles.caller(&context.principal))
    }
}
