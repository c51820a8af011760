//! Keeps the standard health service in step with the replica's readiness.

use std::sync::Arc;
use std::time::Duration;

use rocksync_protocol::Readiness;
use tonic_health::ServingStatus;
use tonic_health::server::HealthReporter;

use super::methods::Methods;
use crate::proto::replica_server::SERVICE_NAME;

const POLL_INTERVAL: Duration = Duration::from_millis(500);

/// Reports the readiness now, and returns the task that reports each change.
pub(super) async fn watch(
    methods: Arc<Methods>,
    reporter: HealthReporter,
) -> impl Future<Output = ()> {
    let mut reported = readiness(&methods).await;
    reporter.set_service_status(SERVICE_NAME, reported).await;
    async move {
        loop {
            tokio::time::sleep(POLL_INTERVAL).await;
            let now = readiness(&methods).await;
            if now != reported {
                reporter.set_service_status(SERVICE_NAME, now).await;
                reported = now;
            }
        }
    }
}

async fn readiness(methods: &Methods) -> ServingStatus {
    match methods.status().await {
        Ok(status)
            if status
                .families
                .iter()
                .all(|family| family.readiness == Readiness::Ready) =>
        {
            ServingStatus::Serving
        }
        _ => ServingStatus::NotServing,
    }
}
