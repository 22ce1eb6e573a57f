//! What the fields of a KeepAlive mean when they are left at 0.

use crate::v1::KeepAliveRequest;

impl KeepAliveRequest {
    /// Whether the call starts a new tenure. A check-in has no tenure to name.
    pub fn is_check_in(&self) -> bool {
        self.tenure == 0
    }
}
