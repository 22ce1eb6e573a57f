//! Turns the bytes of one query into the bytes of its reply, for both UDP and TCP.

use std::{net::SocketAddr, sync::Arc, time::Instant};

use hickory_server::{
    net::xfer::Protocol,
    proto::{
        op::{Header, Message, MessageType, OpCode, ResponseCode},
        rr::{DNSClass, RecordType},
        serialize::binary::BinDecodable,
    },
    server::Request,
};

use super::{
    answerer::Answerer,
    omissions::ReportLimiter,
    reply::{Fit, Reply, record_limit},
    zone::Records,
};
use crate::meters::Meters;

/// The only version of EDNS that has been defined.
const EDNS_VERSION: u8 = 0;

pub(super) struct Handler {
    answerer: Answerer,
    report_limiter: ReportLimiter,
    meters: Arc<Meters>,
}

impl Handler {
    pub fn new(answerer: Answerer, meters: Arc<Meters>) -> Self {
        Self { answerer, report_limiter: ReportLimiter::default(), meters }
    }

    /// Returns the reply to `query`. A message that is too short for a header, or is itself a
    /// reply, gets none.
    pub async fn respond(
        &self,
        query: Vec<u8>,
        peer: SocketAddr,
        protocol: Protocol,
    ) -> Option<Vec<u8>> {
        let header = Header::from_bytes(&query).ok()?.metadata;
        if header.message_type != MessageType::Query {
            return None;
        }
        let refuse = |code| {
            self.meters.count_dns_answer(code);
            Message::error_msg(header.id, header.op_code, code).to_vec().ok()
        };
        match Request::from_bytes(query, peer, protocol) {
            Ok(request) => self.reply(&request).await.or_else(|| refuse(ResponseCode::ServFail)),
            Err(_) => refuse(ResponseCode::FormErr),
        }
    }

    /// Answers a decoded request, and counts the answer. Returns `None` if it cannot be encoded.
    async fn reply(&self, request: &Request) -> Option<Vec<u8>> {
        let answer = self.answer(request).await;
        let mut reply = Reply::new(request, answer, self.answerer.soa());
        if reply.truncate() == Fit::AnswersDropped {
            self.meters.dns_truncated.increment(1);
        }
        if let Some(report) = reply.report() {
            self.meters.dns_incomplete.increment(1);
            if self.report_limiter.admit(Instant::now(), report) {
                tracing::warn!("left out of DNS: {report}");
            }
        }
        let code = reply.code();
        let bytes = reply.encode()?;
        self.meters.count_dns_answer(code);
        Some(bytes)
    }

    /// Refuses all but an ordinary query with one question, and answers that question.
    async fn answer(&self, request: &Request) -> Result<Records, ResponseCode> {
        if request.version() != EDNS_VERSION {
            return Err(ResponseCode::BADVERS);
        }
        if request.metadata.op_code != OpCode::Query {
            return Err(ResponseCode::NotImp);
        }
        let [query] = request.queries.queries() else { return Err(ResponseCode::FormErr) };
        let kind = query.query_type();
        if !matches!(query.query_class(), DNSClass::IN | DNSClass::ANY)
            || matches!(kind, RecordType::AXFR | RecordType::IXFR)
        {
            return Err(ResponseCode::Refused);
        }
        self.answerer.answer(query.original().name(), kind, record_limit(request)).await
    }
}
