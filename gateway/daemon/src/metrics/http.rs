//! The HTTP server of `/metrics`, `/livez` and `/readyz`.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use hyper::header::{ALLOW, CONTENT_TYPE, HeaderValue};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Method, Response, StatusCode};
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::time::{sleep, timeout};
use tracing::warn;

use super::MetricsExporter;

/// Further clients wait in the kernel's backlog.
const MAX_CONNECTIONS: usize = 32;
/// The least that hyper allows.
const MAX_REQUEST_BYTES: usize = 8 << 10;
const REQUEST_LIMIT: Duration = Duration::from_secs(2);
const CONNECTION_LIMIT: Duration = Duration::from_secs(15);

const PLAIN: &str = "text/plain; charset=utf-8";
const EXPOSITION: &str = "text/plain; version=0.0.4; charset=utf-8";

pub(super) async fn serve(socket: TcpListener, metrics: Arc<MetricsExporter>) {
    let room = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    while let Ok(permit) = Arc::clone(&room).acquire_owned().await {
        match socket.accept().await {
            Ok((stream, _)) => {
                let metrics = Arc::clone(&metrics);
                tokio::spawn(async move {
                    // A client that is slow or speaks no HTTP harms only itself.
                    let _ = timeout(CONNECTION_LIMIT, converse(stream, &metrics)).await;
                    drop(permit);
                });
            }
            Err(error) => {
                warn!("cannot accept a connection for metrics: {error}");
                // Most likely the process is out of descriptors, and trying at once would spin.
                sleep(Duration::from_millis(100)).await;
            }
        }
    }
}

/// One request for each connection, so that idle clients hold no place.
async fn converse(stream: TcpStream, metrics: &MetricsExporter) -> hyper::Result<()> {
    let service = service_fn(|request| async move {
        let (head, _) = request.into_parts();
        Ok::<_, Infallible>(answer(metrics, &head.method, head.uri.path()).await)
    });
    http1::Builder::new()
        .keep_alive(false)
        .half_close(true)
        .max_buf_size(MAX_REQUEST_BYTES)
        .timer(TokioTimer::new())
        .header_read_timeout(REQUEST_LIMIT)
        .serve_connection(TokioIo::new(stream), service)
        .await
}

async fn answer(metrics: &MetricsExporter, method: &Method, path: &str) -> Response<String> {
    if !matches!(*method, Method::GET | Method::HEAD) {
        let mut refusal = response(StatusCode::METHOD_NOT_ALLOWED, PLAIN, "use GET\n".into());
        refusal.headers_mut().insert(ALLOW, HeaderValue::from_static("GET, HEAD"));
        return refusal;
    }
    let verdict = match path {
        "/metrics" => return response(StatusCode::OK, EXPOSITION, metrics.scrape().await),
        "/livez" => metrics.liveness().await,
        "/readyz" => metrics.readiness().await,
        _ => {
            let paths = "the paths here are /metrics, /livez and /readyz\n";
            return response(StatusCode::NOT_FOUND, PLAIN, paths.into());
        }
    };
    match verdict {
        Ok(()) => response(StatusCode::OK, PLAIN, "ok\n".into()),
        Err(cause) => response(StatusCode::SERVICE_UNAVAILABLE, PLAIN, cause + "\n"),
    }
}

fn response(status: StatusCode, kind: &'static str, body: String) -> Response<String> {
    let mut response = Response::new(body);
    *response.status_mut() = status;
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(kind));
    response
}
