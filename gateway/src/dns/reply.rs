//! Fits an answer into a DNS message of limited size, and encodes it. This module does no I/O.

use hickory_server::{
    net::xfer::Protocol,
    proto::{
        op::{Edns, Metadata, ResponseCode},
        rr::{RData, Record, rdata::opt::EdnsOption},
        serialize::binary::BinEncoder,
    },
    server::Request,
    zone_handler::MessageResponseBuilder,
};

use super::zone::Records;

/// The longest message that is sent over UDP, however much the caller offers to take.
pub(super) const MAX_DATAGRAM_BYTES: u16 = 4096;
/// Most replies fit in a buffer of this size.
const USUAL_REPLY_BYTES: usize = 512;

const HEADER_BYTES: usize = 12;
/// The size of an EDNS record that has no options.
const EDNS_RECORD_BYTES: usize = 11;
/// The size of the code and the length with which an EDNS option starts.
const OPTION_HEADER_BYTES: usize = 4;
/// The size of the shortest record in an answer: an empty TXT with a compressed name.
const MIN_RECORD_BYTES: usize = 13;
/// The most bytes that an A or AAAA record takes beyond `Name::len` of its owner.
const ADDRESS_RECORD_BYTES: usize = 27;
/// The most bytes that an SRV record takes beyond `Name::len` of its owner and of its target.
const SERVICE_RECORD_BYTES: usize = 18;

/// The EDNS option for extended errors (RFC 8914), which `dig` prints as `EDE`.
const EXTENDED_ERROR: u16 = 15;
/// The code of an extended error that only its text explains.
const OTHER_ERROR: u16 = 0;

/// Returns the size of the longest reply that `request` may get.
fn max_reply_bytes(request: &Request) -> u16 {
    if request.protocol() == Protocol::Udp {
        request.max_payload().min(MAX_DATAGRAM_BYTES)
    } else {
        u16::MAX
    }
}

/// Returns how many records are worth making for `request`. That is one more than can ever fit, so
/// that a reply which leaves some out is always seen to be truncated.
pub(super) fn record_limit(request: &Request) -> usize {
    usize::from(max_reply_bytes(request)) / MIN_RECORD_BYTES + 1
}

/// Whether all the records of a reply's answer section fit in its message.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Fit {
    AllAnswers,
    AnswersDropped,
}

/// A reply that has yet to be encoded.
pub(super) struct Reply<'a> {
    request: &'a Request,
    metadata: Metadata,
    records: Records,
    /// The zone's SOA record, if the answer is empty. It tells resolvers how long they may cache
    /// the absence.
    soa: Option<&'a Record>,
    /// The reply has an EDNS record only if the request had one.
    edns: Option<Edns>,
    max_bytes: u16,
}

impl<'a> Reply<'a> {
    pub fn new(
        request: &'a Request,
        answer: Result<Records, ResponseCode>,
        soa: &'a Record,
    ) -> Self {
        let code = answer.as_ref().err().copied().unwrap_or(ResponseCode::NoError);
        let records = answer.unwrap_or_default();
        let mut metadata = Metadata::response_from_request(&request.metadata);
        metadata.response_code = code;
        metadata.authoritative = matches!(code, ResponseCode::NoError | ResponseCode::NXDomain);
        let is_empty = metadata.authoritative && records.answers.is_empty();
        let max_bytes = max_reply_bytes(request);
        let edns = request.edns.as_ref().map(|asked| {
            let mut edns = Edns::new();
            edns.set_max_payload(max_bytes.min(MAX_DATAGRAM_BYTES));
            edns.set_dnssec_ok(asked.flags().dnssec_ok);
            edns
        });
        Self { request, metadata, records, soa: is_empty.then_some(soa), edns, max_bytes }
    }

    pub fn code(&self) -> ResponseCode {
        self.metadata.response_code
    }

    /// Returns the description of the files that the answer leaves out, if it leaves out any.
    pub fn report(&self) -> Option<&str> {
        self.records.report.as_deref()
    }

    /// Drops the records that do not fit. The encoder would drop them too, but it marks a message
    /// as truncated even when only additional records are missing, and the caller would then ask
    /// again over TCP for nothing.
    pub fn truncate(&mut self) -> Fit {
        if self.surely_fits() {
            return Fit::AllAnswers;
        }
        let Records { answers, additionals, .. } = &mut self.records;
        let mut bytes = Vec::with_capacity(USUAL_REPLY_BYTES);
        let mut encoder = BinEncoder::new(&mut bytes);
        encoder.set_max_size(self.max_bytes);
        let builder = MessageResponseBuilder::new(&self.request.queries, self.edns.as_ref());
        let trial = builder.build(self.request.metadata, &*answers, [], [], &*additionals);
        let Ok(fitted) = trial.destructive_emit(&mut encoder).map(|sent| sent.counts()) else {
            return Fit::AllAnswers;
        };
        if usize::from(fitted.answers) >= answers.len() {
            // The encoder counts the EDNS record among the additional ones.
            let edns_records = usize::from(self.edns.is_some());
            additionals.truncate(usize::from(fitted.additionals).saturating_sub(edns_records));
            return Fit::AllAnswers;
        }
        answers.truncate(fitted.answers.into());
        additionals.clear();
        // The flag tells the caller to ask again over TCP. A caller that already uses TCP has
        // nothing better to try, and some members are of more use to it than none.
        self.metadata.truncation = self.request.protocol() == Protocol::Udp;
        Fit::AnswersDropped
    }

    /// Returns whether the records would fit even if no name were compressed. This spares most
    /// replies a trial encoding.
    fn surely_fits(&self) -> bool {
        let longest = |record: &Record| match &record.data {
            RData::A(_) | RData::AAAA(_) => record.name.len() + ADDRESS_RECORD_BYTES,
            RData::SRV(service) => record.name.len() + service.target.len() + SERVICE_RECORD_BYTES,
            // No bound is worked out for the other types, so they always get a trial.
            _ => self.max_bytes.into(),
        };
        let records = self.records.answers.iter().chain(&self.records.additionals);
        let record_bytes: usize = records.map(longest).sum();
        let question_bytes = self.request.queries.as_bytes().len();
        HEADER_BYTES + EDNS_RECORD_BYTES + question_bytes + record_bytes <= self.max_bytes.into()
    }

    /// Encodes the reply. The report of omitted files goes along as an extended error, but only if
    /// it fits beside all the records.
    pub fn encode(mut self) -> Option<Vec<u8>> {
        let without_report = self.emit()?;
        let Some(edns) = &mut self.edns else { return Some(without_report) };
        let Some(report) = &self.records.report else { return Some(without_report) };
        let option = [&OTHER_ERROR.to_be_bytes(), report.as_bytes()].concat();
        if without_report.len() + OPTION_HEADER_BYTES + option.len() > self.max_bytes.into() {
            return Some(without_report);
        }
        edns.options_mut().insert(EdnsOption::Unknown(EXTENDED_ERROR, option));
        self.emit()
    }

    fn emit(&self) -> Option<Vec<u8>> {
        let Records { answers, additionals, .. } = &self.records;
        let mut bytes = Vec::with_capacity(USUAL_REPLY_BYTES);
        let mut encoder = BinEncoder::new(&mut bytes);
        encoder.set_max_size(self.max_bytes);
        let builder = MessageResponseBuilder::new(&self.request.queries, self.edns.as_ref());
        let response = builder.build(self.metadata, answers, [], self.soa, additionals);
        response.destructive_emit(&mut encoder).ok()?;
        Some(bytes)
    }
}
