//! The conversion of values to protobuf and back, for both the disk and the network.

use std::io;

use bytes::Bytes;
use prost::Message;
use rimlock_partition_map::PartitionMap;
use rimlock_proto::v1;

use crate::error::malformed;

/// Terms, indexes and the versions of maps stay far below this, so adding to them cannot overflow.
const MAX_COUNTER: u64 = 1 << 62;

/// A value with a protobuf form. The form comes from a disk or a peer, so decoding checks it.
pub(crate) trait Wire: Sized {
    type Form: Message + Default;

    fn to_wire(&self) -> Self::Form;

    fn from_wire(form: Self::Form) -> io::Result<Self>;

    /// Decodes a field that may be absent.
    fn optional(form: Option<Self::Form>) -> io::Result<Option<Self>> {
        form.map(Self::from_wire).transpose()
    }

    /// Decodes a field that must be present.
    fn required(form: Option<Self::Form>) -> io::Result<Self> {
        Self::from_wire(form.ok_or_else(|| malformed("a field is missing"))?)
    }

    fn to_bytes(&self) -> Bytes {
        self.to_wire().encode_to_vec().into()
    }

    fn from_bytes(bytes: &[u8]) -> io::Result<Self> {
        Self::from_wire(Self::Form::decode(bytes)?)
    }
}

/// Refuses a term, an index or a version that is so large that counting on could overflow.
pub(crate) fn check_counter(value: u64) -> io::Result<u64> {
    if value < MAX_COUNTER { Ok(value) } else { Err(malformed("a term or an index is too large")) }
}

impl Wire for PartitionMap {
    type Form = v1::CellMap;

    fn to_wire(&self) -> v1::CellMap {
        self.wire().clone()
    }

    fn from_wire(form: v1::CellMap) -> io::Result<Self> {
        check_counter(form.version)?;
        PartitionMap::from_wire(form).map_err(|error| malformed(error.to_string()))
    }
}
