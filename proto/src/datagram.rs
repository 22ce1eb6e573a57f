//! KeepAlives over UDP, for a client whose TCP has gone silent.
//!
//! A datagram has four parts: a byte that tells a request from an answer, the session's id, a
//! protobuf body, and a tag. The tag is the first 16 bytes of the HMAC-SHA256 of the other parts,
//! keyed with the session's secret. The secret itself is never sent over UDP: the grantor knows it
//! from an earlier check-in over TCP. Nothing is encrypted.
//!
//! The call's number guards against replays. A grantor takes each number once, and an answer counts
//! only for the call whose number it repeats.

use bytes::Bytes;
use hmac::{Hmac, KeyInit, Mac};
use prost::Message;
use sha2::Sha256;

use crate::{
    Outcome, Reply, SessionId,
    v1::{Answer, KeepAliveRequest},
};

/// The largest datagram that is sent or received.
pub const MAX_DATAGRAM_BYTES: usize = 8192;
/// The first byte of a request.
const REQUEST: u8 = 1;
/// The first byte of an answer.
const ANSWER: u8 = 2;
const TAG_BYTES: usize = 16;

/// A request whose tag has not been checked yet. Its public fields say whose secret to check with.
pub struct UnverifiedRequest<'a> {
    /// The session that the request claims to be from.
    pub session: SessionId,
    /// The partition that the request names.
    pub partition: u32,
    request: KeepAliveRequest,
    datagram: &'a [u8],
}

impl<'a> UnverifiedRequest<'a> {
    /// Parses a request without checking its tag. Returns `None` if `datagram` is not a request.
    pub fn parse(datagram: &'a [u8]) -> Option<Self> {
        let (session, body) = split(REQUEST, datagram)?;
        let request = KeepAliveRequest::decode(body).ok()?;
        Some(Self { session, partition: request.partition, request, datagram })
    }

    /// Returns the request, if its tag was made with `secret`. Only the fields that renew a lease
    /// are kept, so a datagram can neither acknowledge notices nor change subscriptions.
    pub fn verify(self, secret: Bytes) -> Option<KeepAliveRequest> {
        if !has_valid_tag(&secret, self.datagram) {
            return None;
        }
        let KeepAliveRequest {
            call,
            tenure,
            lease_ms,
            hold_ms,
            joins,
            partition,
            epoch,
            cache_ms,
            ..
        } = self.request;
        Some(KeepAliveRequest {
            secret,
            call,
            tenure,
            lease_ms,
            hold_ms,
            joins,
            partition,
            epoch,
            cache_ms,
            ..Default::default()
        })
    }
}

/// Makes the datagram that carries `request`, less its secret. Returns `None` if the secret is
/// malformed or the datagram would be too large.
pub fn seal_request(request: &KeepAliveRequest) -> Option<Bytes> {
    seal(REQUEST, &request.secret, &KeepAliveRequest { secret: Bytes::new(), ..request.clone() })
}

/// Makes the datagram that answers the KeepAlive with the number `call`, less any notices. Returns
/// `None` if the secret is malformed or the datagram would be too large.
pub fn seal_answer(secret: &[u8], call: u64, outcome: Outcome) -> Option<Bytes> {
    let mut reply = outcome.unwrap_or_else(Reply::Failure);
    if let Reply::KeepAlive(reply) = &mut reply {
        reply.notices.clear();
    }
    seal(ANSWER, secret, &Answer { id: call, reply: Some(reply) })
}

/// Returns the outcome in `datagram`, if the datagram is the grantor's answer to `request`.
pub fn open_answer(request: &KeepAliveRequest, datagram: &[u8]) -> Option<Outcome> {
    let (_, body) = split(ANSWER, datagram)?;
    if !has_valid_tag(&request.secret, datagram) {
        return None;
    }
    let answer = Answer::decode(body).ok()?;
    if answer.id != request.call {
        return None;
    }
    Some(answer.reply?.into_outcome())
}

fn seal(kind: u8, secret: &[u8], body: &impl Message) -> Option<Bytes> {
    let session = SessionId::of(secret).ok()?;
    let mut datagram = [&[kind][..], &session.to_bytes(), &body.encode_to_vec()].concat();
    let tag = mac(secret, &datagram).finalize().into_bytes();
    datagram.extend(tag.iter().take(TAG_BYTES));
    (datagram.len() <= MAX_DATAGRAM_BYTES).then(|| datagram.into())
}

/// Returns the session's id and the body, if `datagram` is of this `kind`. The tag is not checked.
fn split(kind: u8, datagram: &[u8]) -> Option<(SessionId, &[u8])> {
    let (signed, _) = datagram.split_last_chunk::<TAG_BYTES>()?;
    let (session, body) = signed.strip_prefix(&[kind])?.split_first_chunk()?;
    Some((SessionId(u128::from_be_bytes(*session)), body))
}

fn has_valid_tag(secret: &[u8], datagram: &[u8]) -> bool {
    let Some((signed, tag)) = datagram.split_last_chunk::<TAG_BYTES>() else { return false };
    mac(secret, signed).verify_truncated_left(tag).is_ok()
}

fn mac(secret: &[u8], signed: &[u8]) -> Hmac<Sha256> {
    Hmac::new_from_slice(secret).expect("HMAC takes a key of any length").chain_update(signed)
}

#[cfg(test)]
mod tests {
    use proptest::{
        prelude::{ProptestConfig, any, prop},
        prop_assert_eq, proptest,
        test_runner::RngSeed,
    };
    use rand::{RngExt, SeedableRng, rngs::StdRng};

    use super::*;
    use crate::v1::KeepAliveReply;

    const SECRET: Bytes = Bytes::from_static(b"sixteen bytes ok");

    fn request(call: u64) -> KeepAliveRequest {
        KeepAliveRequest { secret: SECRET, call, partition: 3, ..KeepAliveRequest::default() }
    }

    fn proved(datagram: &[u8]) -> Option<KeepAliveRequest> {
        UnverifiedRequest::parse(datagram)?.verify(SECRET)
    }

    #[test]
    fn a_request_is_proved_without_its_secret_being_sent() {
        let datagram = seal_request(&request(7)).unwrap();
        assert!(!datagram.windows(SECRET.len()).any(|window| window == SECRET));
        assert_eq!(proved(&datagram), Some(request(7)));
        assert_eq!(
            UnverifiedRequest::parse(&datagram).unwrap().verify("another secret!!".into()),
            None
        );
    }

    #[test]
    fn an_answer_counts_only_for_its_own_call() {
        let reply = Ok(Reply::KeepAlive(KeepAliveReply::default()));
        let datagram = seal_answer(&SECRET, 7, reply.clone()).unwrap();
        assert_eq!(open_answer(&request(7), &datagram), Some(reply));
        assert_eq!(open_answer(&request(8), &datagram), None);
        assert_eq!(open_answer(&request(7), &seal_request(&request(7)).unwrap()), None);
    }

    #[test]
    fn any_damage_is_refused() {
        let good = seal_request(&request(7)).unwrap();
        let mut rng = StdRng::seed_from_u64(1);
        for _ in 0..5000 {
            let mut bad = good.to_vec();
            match rng.random_range(0..3) {
                0 => bad.truncate(rng.random_range(0..good.len())),
                1 => bad[rng.random_range(0..good.len())] ^= rng.random_range(1..=255u8),
                _ => bad.insert(rng.random_range(0..=good.len()), rng.random()),
            }
            assert_eq!(proved(&bad), None, "{bad:?}");
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { cases: 2000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

        #[test]
        fn any_request_is_proved_by_its_own_secret_alone(
            secret in prop::collection::vec(any::<u8>(), 16..=64),
            (call, tenure, partition, epoch, lease_ms, hold_ms) in any::<(u64, u64, u32, u64, u32, Option<u32>)>(),
        ) {
            let secret = Bytes::from(secret);
            let sent = KeepAliveRequest { secret, call, tenure, partition, epoch, lease_ms, hold_ms, ..request(0) };
            let datagram = seal_request(&sent).unwrap();
            let unverified = UnverifiedRequest::parse(&datagram).unwrap();
            prop_assert_eq!(Ok(unverified.session), SessionId::of(&sent.secret));
            prop_assert_eq!(unverified.verify(sent.secret.clone()), Some(sent));
            prop_assert_eq!(proved(&datagram), None);
        }

        #[test]
        fn bytes_without_a_valid_tag_are_neither_a_request_nor_an_answer(
            kind in REQUEST..=ANSWER,
            rest in prop::collection::vec(any::<u8>(), 0..40),
        ) {
            let session = SessionId::of(&SECRET).unwrap().to_bytes();
            let datagram = [&[kind][..], &session, &rest].concat();
            prop_assert_eq!((proved(&datagram), open_answer(&request(0), &datagram)), (None, None));
        }

        #[test]
        fn a_damaged_answer_is_refused(at: prop::sample::Index, flip in 1..=255u8) {
            let reply = Ok(Reply::KeepAlive(KeepAliveReply::default()));
            let mut datagram = seal_answer(&SECRET, 7, reply).unwrap().to_vec();
            prop_assert_eq!(open_answer(&request(7), &datagram[..at.index(datagram.len())]), None);
            *at.get_mut(&mut datagram) ^= flip;
            prop_assert_eq!(open_answer(&request(7), &datagram), None);
        }
    }
}
