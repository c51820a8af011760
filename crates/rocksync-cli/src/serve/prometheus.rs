//! The Prometheus endpoint.
//!
//! The exporter's own listener takes any number of connections and keeps each for ever, and cannot
//! tell which port it was given.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use hyper::header::{CONTENT_TYPE, HeaderValue};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Response, StatusCode};
use hyper_util::rt::TokioIo;
use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusHandle};
use tokio::net::TcpListener;
use tokio::sync::Semaphore;

use super::labels::EscapedLabels;

const PATH: &str = "/metrics";
const MAX_SCRAPES: usize = 16;
const SCRAPE_TIMEOUT: Duration = Duration::from_secs(10);
const RETRY_PAUSE: Duration = Duration::from_millis(100);

/// Records every metric from now on, serves them on the current runtime, and gives their URL.
pub(super) async fn start(address: SocketAddr) -> Result<String> {
    let listener = TcpListener::bind(address)
        .await
        .with_context(|| format!("cannot listen on {address}; choose another address"))?;
    let url = format!("http://{}{PATH}", listener.local_addr()?);
    let recorder = PrometheusBuilder::new().build_recorder();
    tokio::spawn(accept(listener, recorder.handle()));
    metrics::set_global_recorder(EscapedLabels(recorder))?;
    Ok(url)
}

async fn accept(listener: TcpListener, metrics: PrometheusHandle) {
    let places = Arc::new(Semaphore::new(MAX_SCRAPES));
    while let Ok(place) = places.clone().acquire_owned().await {
        let Ok((stream, _)) = listener.accept().await else {
            tokio::time::sleep(RETRY_PAUSE).await;
            continue;
        };
        let metrics = metrics.clone();
        let answer = service_fn(move |request: hyper::Request<_>| {
            std::future::ready(Ok::<_, Infallible>(page(request.uri().path(), &metrics)))
        });
        let scrape = http1::Builder::new()
            .keep_alive(false)
            .serve_connection(TokioIo::new(stream), answer);
        tokio::spawn(async move {
            let _ = tokio::time::timeout(SCRAPE_TIMEOUT, scrape).await;
            drop(place);
        });
    }
}

fn page(path: &str, metrics: &PrometheusHandle) -> Response<String> {
    let (status, text) = match path {
        PATH => (StatusCode::OK, metrics.render()),
        _ => (
            StatusCode::NOT_FOUND,
            format!("the metrics are at {PATH}\n"),
        ),
    };
    let mut response = Response::new(text);
    *response.status_mut() = status;
    let format = HeaderValue::from_static("text/plain; version=0.0.4; charset=utf-8");
    response.headers_mut().insert(CONTENT_TYPE, format);
    response
}
