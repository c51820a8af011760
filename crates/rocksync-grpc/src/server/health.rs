//! Keeps the standard health service in step with the replica's readiness.

use std::convert::Infallible;
use std::time::Duration;

use rocksync_protocol::Readiness;
use tonic_health::ServingStatus;
use tonic_health::pb::health_server::HealthServer;
use tonic_health::server::{HealthReporter, HealthService};

use super::methods::Methods;
use crate::proto::replica_server::SERVICE_NAME;

const POLL_INTERVAL: Duration = Duration::from_millis(500);
/// How long the first readiness may keep a server from starting.
const FIRST_WAIT: Duration = Duration::from_secs(2);
const MAX_REQUEST_LEN: usize = 1024;
/// The process as a whole, and the replica.
const SERVICES: [&str; 2] = ["", SERVICE_NAME];

pub(super) struct Health {
    reporter: HealthReporter,
    reported: ServingStatus,
}

impl Health {
    pub(super) async fn new(methods: &Methods) -> Self {
        let first = tokio::time::timeout(FIRST_WAIT, readiness(methods)).await;
        let reported = first.unwrap_or(ServingStatus::NotServing);
        let reporter = HealthReporter::new();
        reporter.set_service_status(SERVICE_NAME, reported).await;
        Self { reporter, reported }
    }

    pub(super) fn service(&self) -> HealthServer<HealthService> {
        HealthServer::new(HealthService::from_health_reporter(self.reporter.clone()))
            .max_decoding_message_size(MAX_REQUEST_LEN)
    }

    /// Reports each change of the readiness.
    pub(super) async fn follow(&mut self, methods: &Methods) -> Infallible {
        loop {
            tokio::time::sleep(POLL_INTERVAL).await;
            let now = readiness(methods).await;
            if std::mem::replace(&mut self.reported, now) != now {
                self.reporter.set_service_status(SERVICE_NAME, now).await;
            }
        }
    }

    pub(super) async fn stop_serving(&self) {
        for service in SERVICES {
            (self
                .reporter
                .set_service_status(service, ServingStatus::NotServing))
            .await;
        }
    }

    /// Ends each `Watch`, after its last status.
    pub(super) async fn end_watches(mut self) {
        for service in SERVICES {
            self.reporter.clear_service_status(service).await;
        }
    }
}

async fn readiness(methods: &Methods) -> ServingStatus {
    let is_ready = methods.status().await.is_ok_and(|status| {
        (status.families.iter()).all(|family| family.readiness == Readiness::Ready)
    });
    if is_ready {
        ServingStatus::Serving
    } else {
        ServingStatus::NotServing
    }
}
