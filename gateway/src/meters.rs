//! The gateway's metrics.

use axum::http::StatusCode;
use hickory_server::proto::op::ResponseCode;
use metrics::{Counter, Gauge, Label, Recorder};
use rimlock_grantor::Metrics;

/// The response codes that the gateway gives, each with the value of its `code` label.
const DNS_CODES: [(ResponseCode, &str); 7] = [
    (ResponseCode::NoError, "noerror"),
    (ResponseCode::NXDomain, "nxdomain"),
    (ResponseCode::ServFail, "servfail"),
    (ResponseCode::Refused, "refused"),
    (ResponseCode::FormErr, "formerr"),
    (ResponseCode::NotImp, "notimp"),
    (ResponseCode::BADVERS, "badvers"),
];
/// The statuses that the API under `/v1` gives.
const HTTP_CODES: [u16; 10] = [200, 304, 400, 403, 404, 405, 409, 422, 429, 503];

/// The handles of the metrics. They are all registered at start-up, so that every series exists
/// before its first event.
pub(crate) struct Meters {
    dns_answers: [(ResponseCode, Counter); DNS_CODES.len()],
    http_responses: [(u16, Counter); HTTP_CODES.len()],
    pub dns_stale: Counter,
    pub dns_truncated: Counter,
    pub dns_incomplete: Counter,
    pub connections_refused: Counter,
    pub long_polls: Gauge,
    pub in_touch: Gauge,
}

impl Meters {
    pub fn new(recorder: &dyn Recorder) -> Self {
        let counter = |name, help| Metrics::counter(recorder, name, help, &[]);
        let gauge = |name, help| Metrics::gauge(recorder, name, help, &[]);
        let by_code = |name, help, code: String| {
            Metrics::counter(recorder, name, help, &[Label::new("code", code)])
        };
        let dns = |(code, label): (_, &str)| {
            (code, by_code("rimlock_gateway_dns_answers_total", "DNS answers.", label.into()))
        };
        let http = |code: u16| {
            let help = "Responses of the HTTP API, without the status page's.";
            (code, by_code("rimlock_gateway_http_responses_total", help, code.to_string()))
        };
        Self {
            dns_answers: DNS_CODES.map(dns),
            http_responses: HTTP_CODES.map(http),
            dns_stale: counter(
                "rimlock_gateway_dns_stale_total",
                "Names answered from memory, since the cell did not answer.",
            ),
            dns_truncated: counter(
                "rimlock_gateway_dns_truncated_total",
                "DNS answers that were too long for their message.",
            ),
            dns_incomplete: counter(
                "rimlock_gateway_dns_incomplete_total",
                "DNS answers that left out a file, such as one that holds no address.",
            ),
            connections_refused: counter(
                "rimlock_gateway_connections_refused_total",
                "HTTP and DNS connections that were past the limit.",
            ),
            long_polls: gauge("rimlock_gateway_long_polls", "Requests that wait for a change."),
            in_touch: gauge(
                "rimlock_gateway_in_touch",
                "Whether the gateway holds a lease on every partition that it uses.",
            ),
        }
    }

    pub fn count_dns_answer(&self, code: ResponseCode) {
        count(&self.dns_answers, code);
    }

    pub fn count_http_response(&self, code: StatusCode) {
        count(&self.http_responses, code.as_u16());
    }
}

fn count<T: PartialEq>(counters: &[(T, Counter)], code: T) {
    if let Some((_, counter)) = counters.iter().find(|(known, _)| *known == code) {
        counter.increment(1);
    }
}
