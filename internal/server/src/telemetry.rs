//! A process's metrics, and the HTTP pages `/metrics`, `/healthz` and `/readyz`.

use std::{fmt::Write, io, sync::Arc, time::Duration};

use axum::{Router, http::StatusCode, routing::get};
use metrics::Recorder;
use metrics_exporter_prometheus::{Matcher, PrometheusBuilder, PrometheusRecorder};
use rimlock_grantor::Metrics;
use rimlock_transport::tls::Tls;
use rustix::time::{ClockId, clock_gettime};

use crate::{Listener, Serving};

/// The bounds, in seconds, of the buckets of every histogram but that of lease extensions.
const LATENCY_BUCKETS: [f64; 18] = [
    0.000_05, 0.000_1, 0.000_25, 0.000_5, 0.001, 0.002_5, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5,
    1.0, 2.5, 5.0, 15.0, 60.0,
];
/// The bounds, in seconds, of the buckets for lease extensions.
const LEASE_BUCKETS: [f64; 12] =
    [1.0, 2.0, 4.0, 6.0, 8.0, 10.0, 12.0, 14.0, 20.0, 30.0, 45.0, 60.0];
/// How often samples are folded into their histograms, and the TLS files are looked at.
const UPKEEP_PERIOD: Duration = Duration::from_secs(2);

/// One server's or proxy's metrics. Each has its own, since several may share a process.
#[derive(Clone)]
pub struct Telemetry(Arc<PrometheusRecorder>);

impl Telemetry {
    /// Creates a registry with no metrics in it.
    pub fn new() -> io::Result<Self> {
        let leases = Matcher::Full("rimlock_lease_extension_seconds".into());
        let builder = PrometheusBuilder::new().set_buckets(&LATENCY_BUCKETS);
        let builder =
            builder.and_then(|builder| builder.set_buckets_for_metric(leases, &LEASE_BUCKETS));
        Ok(Self(Arc::new(builder.map_err(io::Error::other)?.build_recorder())))
    }

    /// The recorder with which metrics are registered.
    pub fn recorder(&self) -> Arc<dyn Recorder + Send + Sync> {
        self.0.clone()
    }

    /// The metrics in Prometheus's text format.
    pub fn render(&self) -> String {
        let mut text = self.0.handle().render();
        let cpu = clock_gettime(ClockId::ProcessCPUTime);
        let cpu = cpu.tv_sec as f64 + cpu.tv_nsec as f64 / 1e9;
        let mut add = |name, kind, help, value: f64| {
            let _ = writeln!(text, "# HELP {name} {help}\n# TYPE {name} {kind}\n{name} {value}");
        };
        add("process_cpu_seconds_total", "counter", "CPU time used by the process.", cpu);
        if let Some(bytes) = resident_bytes() {
            add("process_resident_memory_bytes", "gauge", "Memory in use by the process.", bytes);
        }
        text
    }

    /// Keeps looking at the TLS files, so that a bad change is reported before it is needed.
    pub fn watch_tls(&self, serving: &Serving, tls: Tls) {
        let gauge = |name, help| Metrics::gauge(&*self.0, name, help, &[]);
        let expires =
            gauge("rimlock_tls_expiry_timestamp_seconds", "When the certificate in use expires.");
        let failed = gauge(
            "rimlock_tls_reload_failed",
            "Whether the TLS files are unusable, so that older ones are in use.",
        );
        serving.spawn(async move {
            loop {
                let health = tls.health().await;
                expires.set(health.expires as f64);
                failed.set(u8::from(health.reload_failed));
                tokio::time::sleep(UPKEEP_PERIOD).await;
            }
        });
    }

    /// Serves the [`pages`](Self::pages), if there is a listener. With or without one, this starts
    /// the task that keeps the histograms' samples from piling up.
    pub fn serve(
        &self,
        serving: &Serving,
        listener: Option<Listener>,
        is_ready: impl Fn() -> bool + Clone + Send + Sync + 'static,
    ) {
        let handle = self.0.handle();
        serving.spawn(async move {
            loop {
                tokio::time::sleep(UPKEEP_PERIOD).await;
                handle.run_upkeep();
            }
        });
        if let Some(listener) = listener {
            serving.serve_http(listener, self.pages(is_ready));
        }
    }

    /// The routes for `/metrics`, `/healthz` and `/readyz`, to which a process may add its own.
    pub fn pages(&self, is_ready: impl Fn() -> bool + Clone + Send + Sync + 'static) -> Router {
        let telemetry = self.clone();
        let ready = move || async move {
            if is_ready() {
                (StatusCode::OK, "ready\n")
            } else {
                (StatusCode::SERVICE_UNAVAILABLE, "not ready\n")
            }
        };
        Router::new()
            .route("/metrics", get(move || async move { telemetry.render() }))
            .route("/healthz", get(|| async { "ok\n" }))
            .route("/readyz", get(ready))
    }
}

/// The memory that the process has in use, which is known only where there is a `/proc`.
fn resident_bytes() -> Option<f64> {
    let statm = std::fs::read_to_string("/proc/self/statm").ok()?;
    // The second field is the resident size, in pages.
    let pages: f64 = statm.split(' ').nth(1)?.parse().ok()?;
    Some(pages * rustix::param::page_size() as f64)
}
