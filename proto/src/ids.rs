//! The ids of sessions, carriers and what belongs to them. Each has a type of its own, so that one
//! cannot be passed for another.

use std::{fmt, ops::RangeInclusive};

use bytes::Bytes;
use rand::Rng;
use sha2::{Digest, Sha256};

use crate::Failure;

/// The lengths that a secret may have. A shorter one could be guessed.
const SECRET_BYTES: RangeInclusive<usize> = 16..=64;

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
    /// The id of a session, which is the hash of its secret. So the id can be shown to anyone, and
    /// only the client can prove that the session is its own.
    SessionId(u128), "{:032x}"
);
id!(
    /// The id of a carrier, which is the hash of its secret. A client carries only its own session,
    /// and has the same id as that session.
    CarrierId(u128), "{:032x}"
);
id!(
    /// The number that a partition gives to a session that joins it. The partition never gives the
    /// same number again. No join has the number 0, with which a session asks to join.
    JoinNumber(u64), "{}"
);
id!(
    /// Names a carrier's time at one grantor, from one check-in to the next. It is drawn at random,
    /// so that other callers cannot guess it. No tenure is 0, which on the wire stands for none.
    Tenure(u64), "{:016x}"
);
id!(
    /// Names a handle within its session. No handle is 0, which on the wire stands for none.
    HandleId(u64), "{:016x}"
);

impl SessionId {
    /// Returns the id of the session that has `secret`. It fails if the secret's length is wrong.
    pub fn of(secret: &[u8]) -> Result<Self, Failure> {
        let length = secret.len();
        if !SECRET_BYTES.contains(&length) {
            return Err(Failure::invalid(format!("a secret has 16 to 64 bytes, not {length}")));
        }
        Ok(Self(hash(&[secret])))
    }

    /// Reads an id as messages carry it: 16 bytes, big-endian.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, Failure> {
        let bytes = bytes.try_into().map_err(|_| Failure::invalid("a session id has 16 bytes"))?;
        Ok(Self(u128::from_be_bytes(bytes)))
    }

    /// Returns the id as messages carry it.
    pub fn to_bytes(self) -> Bytes {
        Bytes::copy_from_slice(&self.0.to_be_bytes())
    }
}

impl CarrierId {
    /// Returns the id of the carrier that has `secret`. It fails if the secret's length is wrong.
    pub fn of(secret: &[u8]) -> Result<Self, Failure> {
        SessionId::of(secret).map(Self::from)
    }

    /// Returns the same id as a session's. If the carrier is a client, that is its own session.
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
    /// Returns the id of the handle that one `Open` makes, which is a hash of the request's id. So
    /// every replica derives the same id, and a forged or foreign id matches none of the session's.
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

/// The random bytes with which a session or a proxy proves who it is. `Debug` does not show them.
#[derive(Clone)]
pub struct Secret(Bytes);

impl Secret {
    /// Draws a new secret.
    pub fn random(rng: &mut impl Rng) -> Self {
        let mut bytes = [0; *SECRET_BYTES.start()];
        rng.fill_bytes(&mut bytes);
        Self(Bytes::copy_from_slice(&bytes))
    }

    /// Returns the id of the session or proxy that has this secret.
    pub fn id(&self) -> SessionId {
        SessionId(hash(&[&self.0]))
    }

    /// Returns the secret as messages carry it.
    pub fn to_bytes(&self) -> Bytes {
        self.0.clone()
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Secret(of {})", self.id())
    }
}

/// Returns the first 16 bytes of the SHA-256 of `parts`, read as a big-endian number.
fn hash(parts: &[&[u8]]) -> u128 {
    let digest = parts.iter().fold(Sha256::new(), Digest::chain_update).finalize();
    let start = digest.first_chunk().expect("a SHA-256 digest has more than 16 bytes");
    u128::from_be_bytes(*start)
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
