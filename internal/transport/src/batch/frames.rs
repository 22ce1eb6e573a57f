//! gRPC's framing of messages on an HTTP/2 stream. The `Batch` streams use this in place of tonic,
//! to do without tonic's tasks and buffers.

use std::task::{Context, Poll, ready};

use bytes::{BufMut, Bytes};
use h2::SendStream;
use http::HeaderMap;
use prost::Message;
use rimlock_proto::limits::MAX_MESSAGE_BYTES;
use tonic::Status;

/// The HTTP path of the `Batch` method.
pub const BATCH_PATH: &str = "/rimlock.v1.Rimlock/Batch";
/// The size of the header before each message: one byte that says whether the message is
/// compressed, and the message's length in four big-endian bytes.
pub(super) const HEADER_BYTES: usize = 5;
/// The first byte of the header of a message that is not compressed.
pub(super) const UNCOMPRESSED: u8 = 0;
/// A generous estimate of what a call or an answer adds to its request or reply: ids and tags.
pub(super) const ENVELOPE_BYTES: usize = 32;

/// Encodes `message`, with the header that gRPC puts before it.
pub fn frame(message: &impl Message) -> Bytes {
    let length = message.encoded_len();
    let mut bytes = Vec::with_capacity(HEADER_BYTES + length);
    bytes.put_u8(UNCOMPRESSED);
    bytes.put_u32(length as u32);
    message.encode(&mut bytes).expect("encoding fails only for lack of room, and a vector grows");
    bytes.into()
}

/// Is ready once the peer's flow-control window has room, or with `None` if the stream has closed.
/// h2 buffers without limit whatever it is given, so a sender must wait for this before each
/// message.
pub fn poll_room(stream: &mut SendStream<Bytes>, cx: &mut Context<'_>) -> Poll<Option<()>> {
    stream.reserve_capacity(1);
    while stream.capacity() == 0 {
        let Some(Ok(_)) = ready!(stream.poll_capacity(cx)) else { return Poll::Ready(None) };
    }
    Poll::Ready(Some(()))
}

/// Ends a response whose headers have been sent, with `status` in its trailers. Returns `None` if
/// they cannot be sent.
pub fn send_status(outbound: &mut SendStream<Bytes>, status: &Status) -> Option<()> {
    let mut trailers = HeaderMap::new();
    status.add_header(&mut trailers).ok()?;
    outbound.send_trailers(trailers).ok()
}

/// Finds the messages in a stream's data, which may be cut anywhere. Between messages it holds no
/// memory, so an idle stream costs little.
#[derive(Default)]
pub(super) struct MessageReader {
    /// The start of a message whose end has yet to come.
    partial: Vec<u8>,
}

impl MessageReader {
    /// Takes the next message out of `data`. If the message is not whole yet, this keeps all of
    /// `data` for the next call, and returns `None`.
    pub fn next<M: Message + Default>(&mut self, data: &mut &[u8]) -> Result<Option<M>, Status> {
        // A message that has arrived in one piece is decoded without being gathered first.
        if self.partial.is_empty()
            && let Some(length) = framed_length(data)?
            && let Some((whole, rest)) = data.split_at_checked(length)
        {
            *data = rest;
            return decode(whole).map(Some);
        }
        loop {
            let length = framed_length(&self.partial)?;
            if length == Some(self.partial.len()) {
                return decode(&std::mem::take(&mut self.partial)).map(Some);
            }
            if data.is_empty() {
                return Ok(None);
            }
            let wanted = length.unwrap_or(HEADER_BYTES) - self.partial.len();
            let (taken, rest) = data.split_at(wanted.min(data.len()));
            self.partial.extend_from_slice(taken);
            *data = rest;
        }
    }
}

/// Returns the length of the message that `data` starts with, header included, or `None` if the
/// header is not whole yet.
fn framed_length(data: &[u8]) -> Result<Option<usize>, Status> {
    let Some(&[compressed, length @ ..]) = data.first_chunk::<HEADER_BYTES>() else {
        return Ok(None);
    };
    if compressed != UNCOMPRESSED {
        return Err(Status::unimplemented("messages must not be compressed"));
    }
    match u32::from_be_bytes(length) as usize {
        length @ ..=MAX_MESSAGE_BYTES => Ok(Some(HEADER_BYTES + length)),
        length => Err(Status::out_of_range(format!(
            "a message has at most {MAX_MESSAGE_BYTES} bytes, not {length}"
        ))),
    }
}

fn decode<M: Message + Default>(framed: &[u8]) -> Result<M, Status> {
    M::decode(&framed[HEADER_BYTES..]).map_err(|error| Status::internal(error.to_string()))
}

#[cfg(test)]
mod tests {
    use proptest::{collection::vec, prelude::*, test_runner::RngSeed};
    use rimlock_proto::v1::Calls;

    use super::*;

    /// Reads `data` in pieces of this size. Returns its messages, and whether the last one is
    /// whole.
    fn read_messages(data: &[u8], piece: usize) -> Result<(Vec<Calls>, bool), Status> {
        let mut reader = MessageReader::default();
        let mut messages = Vec::new();
        for mut data in data.chunks(piece) {
            while let Some(message) = reader.next(&mut data)? {
                messages.push(message);
            }
        }
        Ok((messages, reader.partial.is_empty()))
    }

    #[test]
    fn a_message_that_is_too_large_or_compressed_is_refused_at_its_header() {
        let [a, b, c, d] = (MAX_MESSAGE_BYTES as u32 + 1).to_be_bytes();
        for piece in [1, 5] {
            let refusal = |header: [u8; 5]| read_messages(&header, piece).unwrap_err();
            assert!(refusal([0, a, b, c, d]).message().contains("at most"));
            assert!(refusal([1, 0, 0, 0, 0]).message().contains("compressed"));
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

        #[test]
        fn messages_come_back_however_their_data_is_cut(
            lists in vec(vec(any::<u64>(), 0..8), 1..6),
            piece in 1..100usize,
        ) {
            let sent: Vec<_> =
                lists.into_iter().map(|abandoned| Calls { calls: Vec::new(), abandoned }).collect();
            let data: Vec<u8> = sent.iter().flat_map(frame).collect();
            assert_eq!(read_messages(&data, piece).unwrap(), (sent.clone(), true));
            let cut = read_messages(&data[..data.len() - 1], piece).unwrap();
            assert_eq!(cut, (sent[..sent.len() - 1].to_vec(), false));
        }

        #[test]
        fn any_data_reads_the_same_in_pieces(data in vec(prop_oneof![9 => Just(0), 2 => 0..20u8], 0..40)) {
            assert_eq!(read_messages(&data, 1).ok(), read_messages(&data, 40).ok());
        }
    }
}
