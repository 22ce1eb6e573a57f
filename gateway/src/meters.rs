//! The gateway's metrics.

use axum::http::StatusCode;
use hickory_server::proto::op::ResponseCode;
use metrics::{Counter, Gauge, Label, Recorder};
use rimlock_grantor::Metrics;

const DNS_CODES: [(ResponseCode, &str); 7] = [
    (ResponseCode::NoError, "noerror"),
    (ResponseCode::NXDomain, "nxdomain"),
    (ResponseCode::ServFail, "servfail"),
    (ResponseCode::Refused, "refused"),
    (ResponseCode::FormErr, "formerr"),
    (ResponseCode::NotImp, "notimp"),
    (ResponseCode::BADVERS, "badvers"),
];
const HTTP_CODES: [u16; 10] = [200, 304, 400, 403, 404, 405, 409, 422, 429, 503];

/// Handles that are registered once, so that every series exists from start-up.
pub(crate) struct Meters {
    dns: [(ResponseCode, Counter); DNS_CODES.len()],
    http: [(u16, Counter); HTTP_CODES.len()],
    pub stale: Counter,
    pub truncated: Counter,
    pub incomplete: Counter,
    pub refused: Counter,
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
            dns: DNS_CODES.map(dns),
            http: HTTP_CODES.map(http),
            stale: counter(
                "rimlock_gateway_dns_stale_total",
                "Names answered from memory, since the cell did not answer.",
            ),
            truncated: counter(
                "rimlock_gateway_dns_truncated_total",
                "DNS answers that were too long for their message.",
            ),
            incomplete: counter(
                "rimlock_gateway_dns_incomplete_total",
                "DNS answers that left out a file, such as one that holds no address.",
            ),
            refused: counter(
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

    pub fn answered_dns(&self, code: ResponseCode) {
        count(&self.dns, code);
    }

    pub fn answered_http(&self, code: StatusCode) {
        count(&self.http, code.as_u16());
    }
}

fn count<T: PartialEq>(counters: &[(T, Counter)], code: T) {
    if let Some((_, counter)) = counters.iter().find(|(known, _)| *known == code) {
        counter.increment(1);
    }
}
