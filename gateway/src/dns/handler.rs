//! Answers one query.

use std::sync::Arc;

use hickory_server::{
    net::{runtime::Time, xfer::Protocol},
    proto::{
        op::{Edns, Header, HeaderCounts, Metadata, OpCode, ResponseCode},
        rr::{DNSClass, Name, RData, Record, RecordType},
        serialize::binary::BinEncoder,
    },
    server::{Request, RequestHandler, ResponseHandler, ResponseInfo},
    zone_handler::MessageResponseBuilder,
};
use rimlock_partition_map::Path;

use super::{
    Names, Zone,
    node::Node,
    zone::{Records, Subject, is_stand_in, member_by_label},
};
use crate::meters::Meters;

/// The most that is sent over UDP, whatever the caller offers to take.
const MAX_DATAGRAM: u16 = 4096;
/// The header and the EDNS record.
const FRAME_BYTES: usize = 12 + 11;
const MIN_RECORD_BYTES: usize = 13;
/// How many aliases within the domain are followed.
const MAX_ALIASES: usize = 4;

#[derive(Clone)]
pub(super) struct Handler {
    pub zone: Arc<Zone>,
    pub names: Arc<Names>,
    pub meters: Arc<Meters>,
}

#[async_trait::async_trait]
impl RequestHandler for Handler {
    async fn handle_request<R: ResponseHandler, T: Time>(
        &self,
        request: &Request,
        mut responder: R,
    ) -> ResponseInfo {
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
        let soa = (metadata.authoritative && records.answers.is_empty()).then_some(&self.zone.soa);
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
        self.meters.answered_dns(code);
        let builder = MessageResponseBuilder::new(&request.queries, edns.as_ref());
        let response = builder.build(metadata, &records.answers, [], soa, &records.additionals);
        responder.send_response(response).await.unwrap_or_else(|error| {
            tracing::debug!("cannot answer {}: {error}", request.src());
            Header { metadata, counts: HeaderCounts::default() }.into()
        })
    }
}

impl Handler {
    async fn answer(&self, request: &Request, most: usize) -> Result<Records, ResponseCode> {
        if request.version() != 0 {
            return Err(ResponseCode::BADVERS);
        } else if request.metadata.op_code != OpCode::Query {
            return Err(ResponseCode::NotImp);
        }
        let [query] = request.queries.queries() else { return Err(ResponseCode::FormErr) };
        let (name, kind) = (query.original().name(), query.query_type());
        if !matches!(query.query_class(), DNSClass::IN | DNSClass::ANY)
            || matches!(kind, RecordType::AXFR | RecordType::IXFR)
        {
            return Err(ResponseCode::Refused);
        }
        let mut records = self.records(name, kind, most).await?;
        while matches!(kind, RecordType::A | RecordType::AAAA)
            && records.answers.len() <= MAX_ALIASES
            && let Some(RData::CNAME(alias)) = records.answers.last().map(|record| &record.data)
            && records.answers.iter().all(|record| record.name != alias.0)
            && let Ok(more) = self.records(&alias.0, kind, most).await
            && !more.answers.is_empty()
        {
            records.answers.extend(more.answers);
        }
        Ok(records)
    }

    async fn records(
        &self,
        owner: &Name,
        kind: RecordType,
        most: usize,
    ) -> Result<Records, ResponseCode> {
        if let Some(record) = self.zone.own_record(owner, kind) {
            return Ok(Records { answers: vec![record], additionals: Vec::new() });
        }
        let (path, name) = match self.zone.subject(owner) {
            Subject::Foreign => return Err(ResponseCode::Refused),
            Subject::Impossible => return Err(ResponseCode::NXDomain),
            Subject::Protocol(path) => (path, None),
            Subject::Node(path, name) => (path, Some(name)),
        };
        match (self.find(&path).await?, name) {
            (Some(node), Some(name)) => {
                self.zone.records(&node, (owner, &name), kind, most).ok_or(ResponseCode::ServFail)
            }
            (None, _) if !self.zone.is_root(&path) => Err(ResponseCode::NXDomain),
            _ => Ok(Records::default()),
        }
    }

    async fn find(&self, path: &Path) -> Result<Option<Arc<Node>>, ResponseCode> {
        // The directory comes first, as only that can be recalled in an outage.
        if is_stand_in(path.name())
            && !self.zone.is_root(path)
            && let Some(parent) = path.parent()
            && let Ok(Some(directory)) = self.names.find(&parent).await
            && let Some(member) =
                directory.child(path.name()).or_else(|| member_by_label(&directory, path.name()))
        {
            return Ok(Some(Arc::new(member)));
        }
        self.names.find(path).await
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
