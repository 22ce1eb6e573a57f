//! Turns one query into its reply.

use std::{net::SocketAddr, sync::Arc, time::Instant};

use hickory_server::{
    net::xfer::Protocol,
    proto::{
        op::{Edns, Header, Message, MessageType, Metadata, OpCode, ResponseCode},
        rr::{DNSClass, RData, Record, RecordType, rdata::opt::EdnsOption},
        serialize::binary::{BinDecodable, BinEncoder},
    },
    server::Request,
    zone_handler::MessageResponseBuilder,
};

use super::{Answers, omissions::Logged, zone::Records};
use crate::meters::Meters;

/// The most that is sent over UDP, whatever the caller offers to take.
pub(super) const MAX_DATAGRAM: u16 = 4096;
/// The header and the EDNS record.
const FRAME_BYTES: usize = 12 + 11;
const MIN_RECORD_BYTES: usize = 13;
/// The EDNS option of RFC 8914, which `dig` prints as `EDE`.
const EXTENDED_ERROR: u16 = 15;
/// That option's code for a cause that only its text explains.
const OTHER_ERROR: u16 = 0;

pub(super) struct Handler {
    answers: Answers,
    logged: Logged,
    meters: Arc<Meters>,
}

impl Handler {
    pub fn new(answers: Answers, meters: Arc<Meters>) -> Self {
        Self { answers, logged: Logged::default(), meters }
    }

    /// The reply to `query`. None for what is no query.
    pub async fn respond(
        &self,
        query: Vec<u8>,
        peer: SocketAddr,
        protocol: Protocol,
    ) -> Option<Vec<u8>> {
        let asked = Header::from_bytes(&query).ok()?.metadata;
        if asked.message_type != MessageType::Query {
            return None;
        }
        let refuse = |code| {
            self.meters.answered_dns(code);
            Message::error_msg(asked.id, asked.op_code, code).to_vec().ok()
        };
        match Request::from_bytes(query, peer, protocol) {
            Ok(request) => self.reply(&request).await.or_else(|| refuse(ResponseCode::ServFail)),
            Err(_) => refuse(ResponseCode::FormErr),
        }
    }

    /// None if the reply cannot be encoded.
    async fn reply(&self, request: &Request) -> Option<Vec<u8>> {
        let is_udp = request.protocol() == Protocol::Udp;
        let room = if is_udp { request.max_payload().min(MAX_DATAGRAM) } else { u16::MAX };
        // One more than can fit, so that it shows when some are left out.
        let most = usize::from(room) / MIN_RECORD_BYTES + 1;
        let (code, mut records) = match self.answer(request, most).await {
            Ok(records) => (ResponseCode::NoError, records),
            Err(code) => (code, Records::default()),
        };
        let mut metadata = Metadata::response_from_request(&request.metadata);
        metadata.response_code = code;
        metadata.authoritative = matches!(code, ResponseCode::NoError | ResponseCode::NXDomain);
        let is_empty = metadata.authoritative && records.answers.is_empty();
        let soa = is_empty.then_some(&self.answers.zone.soa);
        let edns = request.edns.as_ref().map(|asked| {
            let mut edns = Edns::new();
            edns.set_max_payload(room.min(MAX_DATAGRAM)).set_dnssec_ok(asked.flags().dnssec_ok);
            edns
        });
        if trim(request, edns.as_ref(), room, &mut records) {
            self.meters.truncated.increment(1);
            // Over TCP there is nothing better to try, and some members are more use than none.
            metadata.truncation = is_udp;
        }
        if let Some(report) = &records.report {
            self.meters.incomplete.increment(1);
            if self.logged.admit(Instant::now(), report) {
                tracing::warn!("left out of DNS: {report}");
            }
        }
        let encode = |edns: Option<&Edns>, room: u16| {
            let mut bytes = Vec::with_capacity(512);
            let mut encoder = BinEncoder::new(&mut bytes);
            encoder.set_max_size(room);
            let builder = MessageResponseBuilder::new(&request.queries, edns);
            let response = builder.build(metadata, &records.answers, [], soa, &records.additionals);
            response.destructive_emit(&mut encoder).ok()?;
            Some(bytes)
        };
        let mut reply = encode(edns.as_ref(), room)?;
        // The report goes along only if it takes no record's place.
        if let (Some(mut edns), Some(report)) = (edns, &records.report) {
            let option = [&OTHER_ERROR.to_be_bytes(), report.as_bytes()].concat();
            // An option starts with its code and its length.
            if reply.len() + 4 + option.len() <= room.into() {
                edns.options_mut().insert(EdnsOption::Unknown(EXTENDED_ERROR, option));
                reply = encode(Some(&edns), room)?;
            }
        }
        self.meters.answered_dns(code);
        Some(reply)
    }

    async fn answer(&self, request: &Request, most: usize) -> Result<Records, ResponseCode> {
        if request.version() != 0 {
            return Err(ResponseCode::BADVERS);
        } else if request.metadata.op_code != OpCode::Query {
            return Err(ResponseCode::NotImp);
        }
        let [query] = request.queries.queries() else { return Err(ResponseCode::FormErr) };
        let kind = query.query_type();
        if !matches!(query.query_class(), DNSClass::IN | DNSClass::ANY)
            || matches!(kind, RecordType::AXFR | RecordType::IXFR)
        {
            return Err(ResponseCode::Refused);
        }
        self.answers.to(query.original().name(), kind, most).await
    }
}

/// Drops the records that do not fit in `room`, and returns whether an answer was among them.
/// hickory would call a message truncated for a missing additional record too.
fn trim(request: &Request, edns: Option<&Edns>, room: u16, records: &mut Records) -> bool {
    let longest = |record: &Record| match &record.data {
        RData::A(_) | RData::AAAA(_) => record.name.len() + 27,
        RData::SRV(service) => record.name.len() + service.target.len() + 18,
        _ => room.into(),
    };
    let all = records.answers.iter().chain(&records.additionals);
    let question = request.queries.as_bytes().len();
    if FRAME_BYTES + question + all.map(longest).sum::<usize>() <= room.into() {
        return false;
    }
    let mut bytes = Vec::with_capacity(512);
    let mut encoder = BinEncoder::new(&mut bytes);
    encoder.set_max_size(room);
    let builder = MessageResponseBuilder::new(&request.queries, edns);
    let trial = builder.build(request.metadata, &records.answers, [], [], &records.additionals);
    let Ok(fitted) = trial.destructive_emit(&mut encoder).map(|sent| sent.counts()) else {
        return false;
    };
    let cut = usize::from(fitted.answers) < records.answers.len();
    let additionals = usize::from(fitted.additionals).saturating_sub(edns.iter().len());
    records.answers.truncate(fitted.answers.into());
    records.additionals.truncate(if cut { 0 } else { additionals });
    cut
}
