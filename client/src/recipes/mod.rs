//! Ready-made solutions to the common jobs. All of them carry on through a short outage.
//!
//! | To | Use |
//! |---|---|
//! | Hold a lock | [`Client::lock`](crate::Client::lock) |
//! | Elect a primary, and find it | [`Election`] |
//! | Register a service, and list its members | [`Registry`] |
//! | Read a large and busy directory often | [`DirectoryCopy`] |
//! | Follow a setting | [`config`] |
//! | Refuse requests from a deposed primary | [`Fence`] |
//! | Change a file that others change too | [`update`] |
//! | Let at most so many run at once | [`Semaphore`] |
//! | Spread shards of work over the live workers | [`Shards`] |
//! | Take a lock often, at no cost while nobody else wants it | [`CachedLock`] |
//!
//! If the session expires, a [`Live`] value, a [`Membership`], a [`Registration`] or a [`Worker`]
//! starts a session of its own and carries on. A lock, a [`Leadership`] or a [`Shard`] never does:
//! it reports its loss, and you decide what to do.

mod cached_lock;
mod child_access;
mod directory_copy;
mod election;
mod fence;
mod live;
mod member_updates;
mod members;
mod registry;
mod semaphore;
mod shards;
mod shares;
pub(crate) mod support;
mod update;

pub use cached_lock::{CachedLock, CachedLockGuard};
pub use directory_copy::{Children, DirectoryCopy};
pub use election::{Election, Leader, Leadership};
pub use fence::Fence;
pub use live::{Live, config};
pub use members::{Member, MemberChange};
pub use registry::{Membership, Registration, Registry};
pub use semaphore::Semaphore;
pub use shards::{Shard, Shards, Worker};
pub use update::{update, update_with};
