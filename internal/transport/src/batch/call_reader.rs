//! Reading a `Batch` stream one call at a time.
//!
//! A message may hold the calls of many callers, so a bad call must not spoil its message. The
//! reader therefore never decodes a whole message. It finds the protobuf fields of `Calls` as the
//! data arrives, and decodes each by itself.

use std::borrow::Cow;

use prost::{
    DecodeError, Message,
    encoding::{WireType, decode_key, decode_varint},
};
use rimlock_proto::{Failure, limits::MAX_MESSAGE_BYTES, too_large, v1::Call};

use super::frames::HEADER_BYTES;

/// Numbers of fields, as in `rimlock.proto`.
const CALLS_FIELD: u32 = 1;
const ABANDONED_FIELD: u32 = 2;
const CALL_ID_FIELD: u32 = 1;
const MAX_VARINT_BYTES: usize = 10;

/// One thing that a client has sent.
#[derive(Debug, PartialEq)]
#[allow(clippy::large_enum_variant, reason = "nearly all are calls, and none is stored")]
pub enum Received {
    /// A call to start.
    Call(Call),
    /// A call that is too large or cannot be decoded. The stream goes on.
    Refused {
        /// The call's id.
        id: u64,
        /// Its answer.
        failure: Failure,
    },
    /// The ids of calls whose callers have hung up.
    Abandoned(Vec<u64>),
}

/// Finds the calls in a stream's data. It holds at most one call's bytes, and none between calls.
#[derive(Default)]
pub struct CallReader {
    /// The start of a header, head or body whose end has yet to come.
    partial: Vec<u8>,
    /// The bytes of the present message that follow the present field.
    message_left: usize,
    expected: Expected,
    /// A call that is too large to keep. Its own fields are being searched for its id.
    oversized: Option<Oversized>,
}

#[derive(Clone, Copy, Default, PartialEq)]
enum Expected {
    /// The head of a field, or the header of a message if the last message has ended.
    #[default]
    Head,
    Call(usize),
    Abandoned(usize),
    /// So many bytes that are of no use.
    Skip(usize),
}

struct Oversized {
    id: u64,
    length: usize,
    /// What `message_left` is once the call has ended.
    ends_at: usize,
}

/// The start of a field.
struct Head {
    number: u32,
    kind: WireType,
    /// The value of a varint, or the length of any other field's body.
    value: u64,
    /// The length of the head itself.
    bytes: usize,
}

/// All that is needed of a call in order to refuse it.
#[derive(Message)]
struct CallId {
    #[prost(uint64, tag = "1")]
    id: u64,
}

impl CallReader {
    /// Takes the next thing out of `data`, or all of `data` if nothing in it is whole. After a
    /// failure the start of the next call is unknown, so the stream must end.
    pub fn next(&mut self, data: &mut &[u8]) -> Result<Option<Received>, Failure> {
        loop {
            match self.expected {
                Expected::Call(length) => {
                    return self.take_body(length, data).map(|body| read_call(&body)).transpose();
                }
                Expected::Abandoned(length) => {
                    return self.take_body(length, data).map(|body| read_ids(&body)).transpose();
                }
                Expected::Skip(length) => {
                    let Some(rest) = data.get(length..) else {
                        self.expected = Expected::Skip(length - data.len());
                        *data = &[];
                        return Ok(None);
                    };
                    *data = rest;
                    self.expected = Expected::Head;
                }
                Expected::Head => {
                    let left = self.message_left;
                    if let Some(call) = self.oversized.take_if(|call| call.ends_at == left) {
                        let failure = too_large(call.length);
                        return Ok(Some(Received::Refused { id: call.id, failure }));
                    }
                    if left == 0 {
                        let Some(header) = self.take_body(HEADER_BYTES, data) else {
                            return Ok(None);
                        };
                        self.message_left = message_length(&header)?;
                        continue;
                    }
                    let Some(head) = self.take_head(data)? else { return Ok(None) };
                    if let Some(received) = self.begin_field(&head)? {
                        return Ok(Some(received));
                    }
                }
            }
        }
    }

    /// Whether the data so far ends with a whole message.
    pub fn is_between_messages(&self) -> bool {
        self.message_left == 0 && self.expected == Expected::Head && self.partial.is_empty()
    }

    /// Decides what to do with the body that follows `head`.
    fn begin_field(&mut self, head: &Head) -> Result<Option<Received>, Failure> {
        let body = if head.kind == WireType::Varint { 0 } else { head.value };
        let room = self.message_left - self.oversized.as_ref().map_or(0, |call| call.ends_at);
        if body.saturating_add(head.bytes as u64) > room as u64 {
            return Err(undecodable("a field runs past the end of its message"));
        }
        let body = body as usize;
        self.message_left -= head.bytes + body;
        self.expected = Expected::Skip(body);
        if let Some(call) = &mut self.oversized {
            if head.number == CALL_ID_FIELD && head.kind == WireType::Varint {
                call.id = head.value;
            }
            return Ok(None);
        }
        match (head.number, head.kind) {
            (CALLS_FIELD, WireType::LengthDelimited) if body > MAX_MESSAGE_BYTES => {
                self.oversized =
                    Some(Oversized { id: 0, length: body, ends_at: self.message_left });
                self.message_left += body;
                self.expected = Expected::Head;
            }
            (CALLS_FIELD, WireType::LengthDelimited) => self.expected = Expected::Call(body),
            (ABANDONED_FIELD, WireType::LengthDelimited) if body > MAX_MESSAGE_BYTES => {
                return Err(Failure::invalid("a list of abandoned calls has at most 4 MiB"));
            }
            (ABANDONED_FIELD, WireType::LengthDelimited) => {
                self.expected = Expected::Abandoned(body);
            }
            (ABANDONED_FIELD, WireType::Varint) => {
                self.expected = Expected::Head;
                return Ok(Some(Received::Abandoned(vec![head.value])));
            }
            (CALLS_FIELD | ABANDONED_FIELD, _) => {
                return Err(undecodable("a field has the wrong type"));
            }
            _ => {}
        }
        Ok(None)
    }

    /// The next `length` bytes, once they have all come. They are copied only if they came in pieces.
    fn take_body<'a>(&mut self, length: usize, data: &mut &'a [u8]) -> Option<Cow<'a, [u8]>> {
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
        self.expected = Expected::Head;
        Some(body)
    }

    /// The next head, once it has all come.
    fn take_head(&mut self, data: &mut &[u8]) -> Result<Option<Head>, Failure> {
        if self.partial.is_empty()
            && let Some(head) = read_head(data)?
        {
            *data = &data[head.bytes..];
            return Ok(Some(head));
        }
        while let Some(&byte) = data.split_off_first() {
            self.partial.push(byte);
            if let Some(head) = read_head(&self.partial)? {
                self.partial = Vec::new();
                return Ok(Some(head));
            }
        }
        Ok(None)
    }
}

fn message_length(header: &[u8]) -> Result<usize, Failure> {
    match *header {
        [0, a, b, c, d] => Ok(u32::from_be_bytes([a, b, c, d]) as usize),
        _ => Err(Failure::invalid("messages must not be compressed")),
    }
}

/// The head that `data` starts with, or None if it is cut short.
fn read_head(data: &[u8]) -> Result<Option<Head>, Failure> {
    let is_cut_short =
        |varint: &[u8]| varint.len() < MAX_VARINT_BYTES && varint.iter().all(|byte| byte >> 7 == 1);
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
    Ok(Some(Head { number, kind, value, bytes: data.len() - rest.len() }))
}

fn read_call(body: &[u8]) -> Result<Received, Failure> {
    Call::decode(body).map(Received::Call).or_else(|error: DecodeError| {
        let CallId { id } = CallId::decode(body).map_err(undecodable)?;
        Ok(Received::Refused { id, failure: Failure::invalid(error.to_string()) })
    })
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
        v1::{Calls, ReadRequest},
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
