//! Ids, each with a type of its own.

use std::fmt;

use bytes::Bytes;
use rand::Rng;
use sha2::{Digest, Sha256};

use crate::Failure;

macro_rules! id {
    ($(#[$doc:meta])* $name:ident($inner:ty), $format:literal) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub struct $name(pub $inner);

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                write!(f, $format, self.0)
            }
        }
    };
}

id!(
    /// The hash of a session's secret.
    SessionId(u128), "{:032x}"
);
id!(
    /// The hash of a carrier's secret. A direct client's equals its session's id.
    CarrierId(u128), "{:032x}"
);
id!(
    /// Names one stay of a session in one partition. Never used twice there.
    JoinNumber(u64), "{}"
);
id!(
    /// Names a carrier's stay at one grantor, from one check-in to the next. Hard to guess.
    Tenure(u64), "{:016x}"
);
id!(
    /// Names a handle within its session.
    HandleId(u64), "{:016x}"
);

impl SessionId {
    /// The id that `secret` proves.
    pub fn of(secret: &[u8]) -> Result<Self, Failure> {
        match secret.len() {
            16..=64 => Ok(Self(hash(&[secret]))),
            length => Err(Failure::invalid(format!("a secret has 16 to 64 bytes, not {length}"))),
        }
    }

    /// Reads the wire form.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, Failure> {
        let bytes = bytes.try_into().map_err(|_| Failure::invalid("a session id has 16 bytes"))?;
        Ok(Self(u128::from_be_bytes(bytes)))
    }

    /// The wire form.
    pub fn to_bytes(self) -> Bytes {
        Bytes::copy_from_slice(&self.0.to_be_bytes())
    }
}

impl CarrierId {
    /// The id that `secret` proves.
    pub fn of(secret: &[u8]) -> Result<Self, Failure> {
        SessionId::of(secret).map(Self::from)
    }

    /// The session that this carrier is, if it is a client.
    pub fn session(self) -> SessionId {
        SessionId(self.0)
    }
}

impl From<SessionId> for CarrierId {
    fn from(session: SessionId) -> Self {
        Self(session.0)
    }
}

impl HandleId {
    /// The handle that one `Open` makes. A forged or foreign one matches none of the session's.
    pub fn of(session: SessionId, join: JoinNumber, slot: u32, serial: u64) -> Self {
        let parts: [&[u8]; 4] = [
            &session.0.to_be_bytes(),
            &join.0.to_be_bytes(),
            &slot.to_be_bytes(),
            &serial.to_be_bytes(),
        ];
        Self((hash(&parts) as u64).max(1))
    }
}

/// What a session or a proxy proves itself with.
#[derive(Clone)]
pub struct Secret(Bytes);

impl Secret {
    /// Draws a new one.
    pub fn random(rng: &mut impl Rng) -> Self {
        let mut bytes = [0; 16];
        rng.fill_bytes(&mut bytes);
        Self(Bytes::copy_from_slice(&bytes))
    }

    /// The id that it proves.
    pub fn id(&self) -> SessionId {
        SessionId(hash(&[&self.0]))
    }

    /// The wire form.
    pub fn to_bytes(&self) -> Bytes {
        self.0.clone()
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Secret(of {})", self.id())
    }
}

fn hash(parts: &[&[u8]]) -> u128 {
    let digest = parts.iter().fold(Sha256::new(), Digest::chain_update).finalize();
    digest.iter().take(16).fold(0, |id, &byte| id << 8 | u128::from(byte))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_session_id_is_the_start_of_the_secrets_sha256() {
        let id = SessionId::of(&[0; 16]).unwrap();
        assert_eq!(id.to_string(), "374708fff7719dd5979ec875d56cd228");
        assert_eq!(SessionId::from_bytes(&id.to_bytes()).unwrap(), id);
    }

    #[test]
    fn a_short_secret_is_refused() {
        assert!(SessionId::of(b"guessable").unwrap_err().message.contains("16 to 64"));
    }
}
