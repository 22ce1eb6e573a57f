//! The codec of the generated gRPC clients and servers: tonic's own, but with small buffers.

use std::marker::PhantomData;

use prost::Message;
use tonic::codec::{BufferSettings, Codec};
use tonic_prost::{ProstDecoder, ProstEncoder};

/// The size at which a buffer starts. It grows when a message needs more. tonic's default is 8 KiB,
/// which a proxy would pay four times over for every quiet client.
const INITIAL_BUFFER_BYTES: usize = 512;
/// Messages that are ready at the same time are sent together, until they have this many bytes.
const FLUSH_BYTES: usize = 32 * 1024;

/// `build.rs` names this type, and the generated code makes one for each call.
pub(crate) struct SmallBufferCodec<Sent, Received>(PhantomData<(Sent, Received)>);

impl<Sent, Received> Default for SmallBufferCodec<Sent, Received> {
    fn default() -> Self {
        Self(PhantomData)
    }
}

impl<Sent, Received> Codec for SmallBufferCodec<Sent, Received>
where
    Sent: Message + Send + 'static,
    Received: Message + Default + Send + 'static,
{
    type Encode = Sent;
    type Decode = Received;
    type Encoder = ProstEncoder<Sent>;
    type Decoder = ProstDecoder<Received>;

    fn encoder(&mut self) -> Self::Encoder {
        ProstEncoder::new(BufferSettings::new(INITIAL_BUFFER_BYTES, FLUSH_BYTES))
    }

    fn decoder(&mut self) -> Self::Decoder {
        ProstDecoder::new(BufferSettings::new(INITIAL_BUFFER_BYTES, FLUSH_BYTES))
    }
}
