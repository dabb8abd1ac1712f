//! Counts gRPC calls by method and status.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, PoisonError};
use std::task::{Context, Poll};

use hyper::{HeaderMap, Request, Response};
use mbms_control_api::DESCRIPTORS;
use prost_reflect::DescriptorPool;
use tonic::Code;
use tonic::codegen::BoxFuture;
use tower::{Layer, Service};

/// The names of the gRPC status codes, by number.
const CODES: [&str; 17] = [
    "ok",
    "cancelled",
    "unknown",
    "invalid_argument",
    "deadline_exceeded",
    "not_found",
    "already_exists",
    "permission_denied",
    "resource_exhausted",
    "failed_precondition",
    "aborted",
    "out_of_range",
    "unimplemented",
    "internal",
    "unavailable",
    "data_loss",
    "unauthenticated",
];

/// Stands for every path that is not a method of the API, so that no caller can make a label.
const OTHER: &str = "other";

/// The counts, by path. It is also the layer that keeps them.
#[derive(Clone)]
pub(crate) struct RpcCounts(Arc<BTreeMap<String, MethodCounts>>);

struct MethodCounts {
    name: String,
    answers: Mutex<[u64; CODES.len()]>,
}

impl RpcCounts {
    pub(crate) fn new() -> anyhow::Result<Self> {
        let method = |name: &str| MethodCounts { name: name.into(), answers: Mutex::default() };
        let mut methods = BTreeMap::from([(OTHER.into(), method(OTHER))]);
        for service in DescriptorPool::decode(DESCRIPTORS)?.services() {
            for rpc in service.methods() {
                let path = format!("/{}/{}", service.full_name(), rpc.name());
                methods.insert(path, method(rpc.name()));
            }
        }
        Ok(Self(Arc::new(methods)))
    }

    /// Gives `show` each method, status and count.
    pub(crate) fn each(&self, mut show: impl FnMut(&str, &str, u64)) {
        for method in self.0.values() {
            let answers = *method.answers.lock().unwrap_or_else(PoisonError::into_inner);
            for (code, count) in CODES.into_iter().zip(answers) {
                if count > 0 || code == "ok" {
                    show(&method.name, code, count);
                }
            }
        }
    }

    /// A refusal has its status in the headers. Any other call has been answered, or its stream
    /// has begun.
    fn count(&self, path: &str, headers: &HeaderMap) {
        let status = headers.get("grpc-status");
        let code = status.map_or(Code::Ok, |status| Code::from_bytes(status.as_bytes()));
        if let Some(method) = self.0.get(path).or_else(|| self.0.get(OTHER)) {
            method.answers.lock().unwrap_or_else(PoisonError::into_inner)[code as usize] += 1;
        }
    }
}

impl<S> Layer<S> for RpcCounts {
    type Service = RpcCountingService<S>;

    fn layer(&self, inner: S) -> RpcCountingService<S> {
        RpcCountingService { inner, calls: self.clone() }
    }
}

#[derive(Clone)]
pub(crate) struct RpcCountingService<S> {
    inner: S,
    calls: RpcCounts,
}

impl<S, In, Out> Service<Request<In>> for RpcCountingService<S>
where
    S: Service<Request<In>, Response = Response<Out>, Future: Send + 'static>,
{
    type Response = S::Response;
    type Error = S::Error;
    type Future = BoxFuture<S::Response, S::Error>;

    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.inner.poll_ready(context)
    }

    fn call(&mut self, request: Request<In>) -> Self::Future {
        let (calls, uri) = (self.calls.clone(), request.uri().clone());
        let answer = self.inner.call(request);
        Box::pin(async move {
            answer.await.inspect(|response| calls.count(uri.path(), response.headers()))
        })
    }
}
