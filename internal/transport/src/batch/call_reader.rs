//! Reads the server's end of a `Batch` stream, one call at a time.
//!
//! A message may hold the calls of many callers, so a bad call must not spoil its message. The
//! reader therefore never decodes a whole message. It finds the protobuf fields of `Calls` as the
//! data arrives, and decodes each by itself.
//!
//! ```text
//! | gRPC header | field head | call | field head | call | field head | abandoned ids |
//! ```
//!
//! A call that is too large to keep must still be refused by its id, which may be any of its
//! fields. So the reader steps into such a call, and skips through its fields as if they were the
//! message's.

use std::borrow::Cow;

use prost::{
    Message,
    encoding::{WireType, decode_key, decode_varint},
};
use rimlock_proto::{Failure, limits::MAX_MESSAGE_BYTES, too_large, v1::Call};

use super::frames::{HEADER_BYTES, UNCOMPRESSED};

/// The number of the field `Calls.calls` in `rimlock.proto`.
const CALLS_FIELD: u32 = 1;
/// The number of the field `Calls.abandoned`.
const ABANDONED_FIELD: u32 = 2;
/// The number of the field `Call.id`.
const CALL_ID_FIELD: u32 = 1;
/// The number of the field `Call.keep_alive`.
const KEEP_ALIVE_FIELD: u32 = 3;
const MAX_VARINT_BYTES: usize = 10;
/// This bit is set in every byte of a varint but the last.
const VARINT_CONTINUES: u8 = 0x80;

/// One thing that a client has sent.
#[derive(Debug, PartialEq)]
#[allow(clippy::large_enum_variant, reason = "nearly all are calls, and none is stored")]
pub(super) enum Received {
    /// A call to start.
    Call(Call),
    /// A call that is too large or cannot be decoded. The stream goes on.
    Refused {
        /// The call's id.
        id: u64,
        /// The failure to answer the call with.
        failure: Failure,
    },
    /// The ids of calls whose callers no longer want an answer.
    Abandoned(Vec<u64>),
}

/// Finds the calls in a stream's data. It holds at most one call's bytes, and none between calls.
#[derive(Default)]
pub(super) struct CallReader {
    /// The first bytes of a gRPC header, a field's head or a field's body whose end has yet to
    /// come.
    partial: Vec<u8>,
    /// How many bytes of the present message come after the field that is being read.
    message_left: usize,
    next: Next,
    /// The call whose own fields are being skipped through, if one was too large to keep.
    oversized: Option<OversizedCall>,
}

/// What the next bytes of the stream are.
#[derive(Clone, Copy, Default, PartialEq)]
enum Next {
    /// The head of a field, or a gRPC header if the last message has ended.
    #[default]
    Head,
    /// A call of this length.
    Call(usize),
    /// A packed list of abandoned ids, of this length in bytes.
    Abandoned(usize),
    /// This many bytes that are of no use.
    Skip(usize),
}

struct OversizedCall {
    /// The call's id. It is 0 until the id's field is found, as protobuf leaves out a 0.
    id: u64,
    length: usize,
    /// What `message_left` will be once the call has ended.
    ends_at: usize,
}

/// The start of a protobuf field: its key, and the varint that follows the key, if one does.
struct FieldHead {
    number: u32,
    kind: WireType,
    /// The field's value if it is a varint, and otherwise the length of its body.
    value: u64,
    /// The length of the head itself.
    bytes: usize,
}

/// The one field of a call that is needed in order to refuse it. It can be decoded when the call's
/// other fields cannot.
#[derive(Message)]
struct CallId {
    #[prost(uint64, tag = "1")]
    id: u64,
}

impl CallReader {
    /// Takes the next thing out of `data`. If nothing is whole yet, this consumes all of `data` and
    /// returns `None`. After a failure the start of the next call is unknown, so the stream must
    /// end.
    pub fn next(&mut self, data: &mut &[u8]) -> Result<Option<Received>, Failure> {
        loop {
            match self.next {
                Next::Call(length) => {
                    return self.take_bytes(length, data).map(|body| read_call(&body)).transpose();
                }
                Next::Abandoned(length) => {
                    return self.take_bytes(length, data).map(|body| read_ids(&body)).transpose();
                }
                Next::Skip(length) => {
                    let Some(rest) = data.get(length..) else {
                        self.next = Next::Skip(length - data.len());
                        *data = &[];
                        return Ok(None);
                    };
                    *data = rest;
                    self.next = Next::Head;
                }
                Next::Head => {
                    let left = self.message_left;
                    if let Some(call) = self.oversized.take_if(|call| call.ends_at == left) {
                        let failure = too_large(call.length);
                        return Ok(Some(Received::Refused { id: call.id, failure }));
                    }
                    if left == 0 {
                        let Some(header) = self.take_bytes(HEADER_BYTES, data) else {
                            return Ok(None);
                        };
                        self.message_left = message_length(&header)?;
                        continue;
                    }
                    let Some(head) = self.take_field_head(data)? else { return Ok(None) };
                    if let Some(received) = self.begin_field(&head)? {
                        return Ok(Some(received));
                    }
                }
            }
        }
    }

    /// Whether the data so far ends with a whole message.
    pub fn is_between_messages(&self) -> bool {
        self.message_left == 0 && self.next == Next::Head && self.partial.is_empty()
    }

    /// How many bytes the reader keeps of something that has yet to arrive in full.
    pub fn gathered(&self) -> usize {
        self.partial.len()
    }

    /// Drops the call that is arriving, and returns its id. This does nothing to a KeepAlive, or to
    /// a call whose id does not come before its request.
    pub fn skip_call(&mut self) -> Option<u64> {
        let Next::Call(length) = self.next else { return None };
        let mut fields = &self.partial[..];
        let mut id = None;
        let request = loop {
            let head = read_field_head(fields).ok()??;
            let body = match head.kind {
                WireType::LengthDelimited => break head.number,
                WireType::Varint => 0,
                _ => head.value as usize,
            };
            if head.number == CALL_ID_FIELD && head.kind == WireType::Varint {
                id = Some(head.value);
            }
            fields = fields.get(head.bytes + body..)?;
        };
        let id = id.filter(|_| request != KEEP_ALIVE_FIELD)?;
        self.next = Next::Skip(length - std::mem::take(&mut self.partial).len());
        Some(id)
    }

    /// Decides what to do with the body that follows `head`. Returns what was received, if the head
    /// is the whole field.
    fn begin_field(&mut self, head: &FieldHead) -> Result<Option<Received>, Failure> {
        let body = if head.kind == WireType::Varint { 0 } else { head.value };
        let room = self.message_left - self.oversized.as_ref().map_or(0, |call| call.ends_at);
        if body.saturating_add(head.bytes as u64) > room as u64 {
            return Err(undecodable("a field runs past the end of its message"));
        }
        let body = body as usize;
        self.message_left -= head.bytes + body;
        self.next = Next::Skip(body);
        if let Some(call) = &mut self.oversized {
            if head.number == CALL_ID_FIELD && head.kind == WireType::Varint {
                call.id = head.value;
            }
            return Ok(None);
        }
        match (head.number, head.kind) {
            (CALLS_FIELD, WireType::LengthDelimited) if body > MAX_MESSAGE_BYTES => {
                // The call's body is not consumed as a whole: its fields are read next, one by one.
                self.oversized =
                    Some(OversizedCall { id: 0, length: body, ends_at: self.message_left });
                self.message_left += body;
                self.next = Next::Head;
            }
            (CALLS_FIELD, WireType::LengthDelimited) => self.next = Next::Call(body),
            (ABANDONED_FIELD, WireType::LengthDelimited) if body > MAX_MESSAGE_BYTES => {
                return Err(Failure::invalid("a list of abandoned calls has at most 4 MiB"));
            }
            (ABANDONED_FIELD, WireType::LengthDelimited) => {
                self.next = Next::Abandoned(body);
            }
            (ABANDONED_FIELD, WireType::Varint) => {
                self.next = Next::Head;
                return Ok(Some(Received::Abandoned(vec![head.value])));
            }
            (CALLS_FIELD | ABANDONED_FIELD, _) => {
                return Err(undecodable("a field has the wrong type"));
            }
            // A field that this release does not know is skipped.
            _ => {}
        }
        Ok(None)
    }

    /// Takes the next `length` bytes, once they have all come. They are copied only if they came in
    /// pieces.
    fn take_bytes<'a>(&mut self, length: usize, data: &mut &'a [u8]) -> Option<Cow<'a, [u8]>> {
        let (taken, rest) = data.split_at(data.len().min(length - self.partial.len()));
        *data = rest;
        let body = if taken.len() == length {
            Cow::Borrowed(taken)
        } else {
            self.partial.extend_from_slice(taken);
            if self.partial.len() < length {
                return None;
            }
            Cow::Owned(std::mem::take(&mut self.partial))
        };
        self.next = Next::Head;
        Some(body)
    }

    /// Takes the head of the next field, once it has all come.
    fn take_field_head(&mut self, data: &mut &[u8]) -> Result<Option<FieldHead>, Failure> {
        if self.partial.is_empty()
            && let Some(head) = read_field_head(data)?
        {
            *data = &data[head.bytes..];
            return Ok(Some(head));
        }
        // The head is cut in two and its length is unknown, so it is gathered a byte at a time.
        while let Some(&byte) = data.split_off_first() {
            self.partial.push(byte);
            if let Some(head) = read_field_head(&self.partial)? {
                self.partial = Vec::new();
                return Ok(Some(head));
            }
        }
        Ok(None)
    }
}

fn message_length(header: &[u8]) -> Result<usize, Failure> {
    match *header {
        [UNCOMPRESSED, a, b, c, d] => Ok(u32::from_be_bytes([a, b, c, d]) as usize),
        _ => Err(Failure::invalid("messages must not be compressed")),
    }
}

/// Whether `data` ends in the middle of the varint that it starts with.
fn is_cut_short(data: &[u8]) -> bool {
    data.len() < MAX_VARINT_BYTES && data.iter().all(|byte| byte & VARINT_CONTINUES != 0)
}

/// Reads the head of the field that `data` starts with, or returns `None` if the head is cut short.
fn read_field_head(data: &[u8]) -> Result<Option<FieldHead>, Failure> {
    let mut rest = data;
    if is_cut_short(rest) {
        return Ok(None);
    }
    let (number, kind) = decode_key(&mut rest).map_err(undecodable)?;
    let value = match kind {
        WireType::Varint | WireType::LengthDelimited if is_cut_short(rest) => return Ok(None),
        WireType::Varint | WireType::LengthDelimited => {
            decode_varint(&mut rest).map_err(undecodable)?
        }
        WireType::ThirtyTwoBit => 4,
        WireType::SixtyFourBit => 8,
        WireType::StartGroup | WireType::EndGroup => return Err(undecodable("it has a group")),
    };
    Ok(Some(FieldHead { number, kind, value, bytes: data.len() - rest.len() }))
}

/// Decodes one call. A call that cannot be decoded is refused by its id, and only one whose id
/// cannot be found fails the stream.
fn read_call(body: &[u8]) -> Result<Received, Failure> {
    match Call::decode(body) {
        Ok(call) => Ok(Received::Call(call)),
        Err(error) => {
            let CallId { id } = CallId::decode(body).map_err(undecodable)?;
            Ok(Received::Refused { id, failure: Failure::invalid(error.to_string()) })
        }
    }
}

fn read_ids(mut body: &[u8]) -> Result<Received, Failure> {
    let mut ids = Vec::new();
    while !body.is_empty() {
        ids.push(decode_varint(&mut body).map_err(undecodable)?);
    }
    Ok(Received::Abandoned(ids))
}

fn undecodable(cause: impl std::fmt::Display) -> Failure {
    Failure::invalid(format!("cannot decode a message of calls: {cause}"))
}

#[cfg(test)]
mod tests {
    use proptest::{collection::vec, prelude::*, test_runner::RngSeed};
    use rimlock_proto::{
        Request,
        v1::{Calls, KeepAliveRequest, ReadRequest},
    };

    use super::*;
    use crate::batch::frames::frame;

    /// `Calls`, with each call as the bytes that stand for it.
    #[derive(Message)]
    struct RawCalls {
        #[prost(bytes = "vec", repeated, tag = "1")]
        calls: Vec<Vec<u8>>,
        #[prost(uint64, repeated, packed = "false", tag = "2")]
        abandoned: Vec<u64>,
        #[prost(string, tag = "9")]
        unknown: String,
    }

    fn call(id: u64, path: &str) -> Call {
        let read = ReadRequest { path: path.into(), tenure: 0 };
        Call { id, cell: 7, request: Some(Request::GetStat(read)) }
    }

    /// Reads `data` in pieces of this size. Returns what it holds, and whether its last message is
    /// whole.
    fn read(data: &[u8], piece: usize) -> Result<(Vec<Received>, bool), Failure> {
        let mut reader = CallReader::default();
        let mut all = Vec::new();
        for mut data in data.chunks(piece) {
            while let Some(received) = reader.next(&mut data)? {
                all.push(received);
            }
            assert!(data.is_empty());
        }
        Ok((all, reader.is_between_messages()))
    }

    #[test]
    fn a_bad_call_is_refused_by_its_id_and_its_neighbours_are_read() {
        let huge = "x".repeat(MAX_MESSAGE_BYTES);
        let id_last = [call(0, &huge).encode_to_vec(), CallId { id: 3 }.encode_to_vec()].concat();
        let mut not_utf8 = call(4, "/a").encode_to_vec();
        *not_utf8.last_mut().unwrap() = 0xff;
        let calls = vec![
            call(1, "/a").encode_to_vec(),
            call(2, &huge).encode_to_vec(),
            id_last,
            not_utf8,
            call(5, "/b").encode_to_vec(),
        ];
        let data = frame(&RawCalls { calls, abandoned: vec![9], unknown: "new".into() });
        for piece in [7, 16 * 1024, data.len()] {
            let (all, is_whole) = read(&data, piece).unwrap();
            let refusal = |place: usize| match &all[place] {
                Received::Refused { id, failure } => format!("{id}: {failure}"),
                _ => panic!("call {place} was not refused"),
            };
            assert!(is_whole && all.len() == 6);
            assert_eq!(all[0], Received::Call(call(1, "/a")));
            assert!(refusal(1).starts_with("2: a call has at most"));
            assert!(refusal(2).starts_with("3: a call has at most"));
            assert!(refusal(3).starts_with("4: ") && refusal(3).contains("UTF-8"));
            assert_eq!(all[4..], [Received::Call(call(5, "/b")), Received::Abandoned(vec![9])]);
        }
    }

    #[test]
    fn a_call_that_is_arriving_can_be_skipped_unless_it_is_a_keep_alive() {
        let keep_alive = KeepAliveRequest { secret: vec![1; 200].into(), ..Default::default() };
        let keep_alive = Call { request: Some(Request::KeepAlive(keep_alive)), ..call(1, "") };
        for (first, skipped) in [(call(1, &"x".repeat(200)), Some(1)), (keep_alive, None)] {
            let calls = vec![first.clone(), call(2, "/b")];
            let data = frame(&Calls { calls, abandoned: Vec::new() });
            let (mut start, mut rest) = data.split_at(100);
            let mut reader = CallReader::default();
            assert_eq!(reader.next(&mut start).unwrap(), None);
            assert_eq!(reader.skip_call(), skipped);
            if skipped.is_none() {
                assert_eq!(reader.next(&mut rest).unwrap(), Some(Received::Call(first)));
            }
            assert_eq!(reader.next(&mut rest).unwrap(), Some(Received::Call(call(2, "/b"))));
        }
    }

    #[test]
    fn a_message_whose_calls_cannot_be_told_apart_is_a_failure() {
        for (data, cause) in [
            (&[1, 0, 0, 0, 0][..], "compressed"),
            (&[0, 0, 0, 0, 2, 0x08, 7], "wrong type"),
            (&[0, 0, 0, 0, 3, 0x0a, 9, 0], "past the end"),
            (&[0, 0, 0, 0, 3, 0x0a, 1, 0x08], "cannot decode"),
        ] {
            assert!(read(data, 1).unwrap_err().message.contains(cause), "{data:?}");
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

        #[test]
        fn calls_come_back_however_their_data_is_cut(
            messages in vec((vec((any::<u64>(), ".{0,80}"), 0..4), vec(any::<u64>(), 0..4)), 1..5),
            piece in 1..100usize,
        ) {
            let mut data = Vec::new();
            let mut expected = Vec::new();
            for (calls, abandoned) in messages {
                let calls = Vec::from_iter(calls.iter().map(|(id, path)| call(*id, path)));
                expected.extend(calls.iter().cloned().map(Received::Call));
                if !abandoned.is_empty() {
                    expected.push(Received::Abandoned(abandoned.clone()));
                }
                data.extend(frame(&Calls { calls, abandoned }));
            }
            assert_eq!(read(&data, piece).unwrap(), (expected, true));
            assert!(!read(&data[..data.len() - 1], piece).unwrap().1);
        }

        #[test]
        fn any_data_reads_the_same_in_pieces(
            length in 0..30u8,
            rest in vec(prop_oneof![4 => 0..20u8, 1 => any::<u8>()], 0..40),
        ) {
            let data = [&[0, 0, 0, 0, length][..], &rest].concat();
            assert_eq!(read(&data, 1), read(&data, 45));
        }
    }
}
