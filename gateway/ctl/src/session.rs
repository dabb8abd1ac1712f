//! The options that every command takes, and the connection that they describe.

use std::error::Error;
use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::Args;
use mbms_control_api::connection::{self, root_cause};
use mbms_control_api::v1::gateway_client::GatewayClient;
use mbms_input::duration;
use prost::Name;
use tonic::transport::Channel;
use tonic::{Response, Status};

use crate::failure::{CommandFailure, CtlExitCode};
use crate::output;

pub(crate) type ApiClient = GatewayClient<Channel>;

#[derive(Args)]
#[command(next_help_heading = "Global options")]
pub(crate) struct SessionOptions {
    /// The gateway: HOST:PORT or unix:PATH [default: unix:/run/mbms/control.sock if it exists, else
    /// 127.0.0.1:50051]
    #[arg(long, global = true, env = "MBMS_SERVER")]
    #[arg(default_value = default_server(), hide_default_value = true)]
    server: String,
    /// The pool. Without it, lists and events cover every pool, and an ID is in `default`.
    #[arg(long, global = true)]
    pool: Option<String>,
    /// The authority that signed the gateway's certificate, as PEM. Turns TLS on.
    #[arg(long, global = true, env = "MBMS_CA", value_name = "FILE")]
    ca: Option<PathBuf>,
    /// This client's certificate, as PEM.
    #[arg(long, global = true, env = "MBMS_CERT", value_name = "FILE")]
    cert: Option<PathBuf>,
    /// This client's private key, as PEM.
    #[arg(long, global = true, env = "MBMS_KEY", value_name = "FILE")]
    key: Option<PathBuf>,
    /// The name in the gateway's certificate, if it is not the host of --server.
    #[arg(long, global = true, env = "MBMS_SERVER_NAME", value_name = "NAME")]
    server_name: Option<String>,
    /// How long to wait for each answer.
    #[arg(long, global = true, value_name = "TIME", default_value = "10s")]
    #[arg(value_parser = duration::parse)]
    timeout: Duration,
    /// Print proto3 JSON instead of tables.
    #[arg(long, global = true)]
    json: bool,
}

pub(crate) struct ApiSession {
    options: SessionOptions,
    channel: Channel,
}

/// The time between pings, which detect a gateway that dies while a command waits for events.
const KEEPALIVE: Duration = Duration::from_secs(15);

/// The installed service's socket, or else where a gateway with no `[control]` section listens.
fn default_server() -> &'static str {
    const SERVICE: &str = "unix:/run/mbms/control.sock";
    let is_there = Path::new(SERVICE.trim_start_matches("unix:")).exists();
    if is_there { SERVICE } else { "127.0.0.1:50051" }
}

impl ApiSession {
    /// Connects only with the first call, so that usage errors come before connection errors.
    pub(crate) fn new(options: SessionOptions) -> Result<Self, CommandFailure> {
        let files = [&options.ca, &options.cert, &options.key].map(Option::as_deref);
        let endpoint = connection::endpoint(&options.server, files, options.server_name.as_deref());
        let endpoint = endpoint.map_err(CommandFailure::usage)?.connect_timeout(options.timeout);
        Ok(Self { channel: endpoint.http2_keep_alive_interval(KEEPALIVE).connect_lazy(), options })
    }

    pub(crate) fn client(&self) -> ApiClient {
        // A page of groups with many bearers can pass the default of 4 MiB.
        GatewayClient::new(self.channel.clone()).max_decoding_message_size(usize::MAX)
    }

    /// The pool as a request names it: empty if none was given.
    pub(crate) fn pool(&self) -> String {
        self.options.pool.clone().unwrap_or_default()
    }

    pub(crate) fn wants_json(&self) -> bool {
        self.options.json
    }

    /// Waits for the answer to a call, for as long as `--timeout` allows.
    pub(crate) async fn answer<T>(
        &self,
        call: impl Future<Output = Result<Response<T>, Status>>,
    ) -> Result<T, CommandFailure> {
        let SessionOptions { server, timeout, .. } = &self.options;
        let answer = tokio::time::timeout(*timeout, call).await.map_err(|_| {
            let timeout = humantime::format_duration(*timeout);
            let mend = "check --server, or raise --timeout (a change may still have been made)";
            CtlExitCode::Unavailable
                .because(format!("no answer from {server} in {timeout}; {mend}"))
        })?;
        answer.map(Response::into_inner).map_err(|status| self.failure(&status))
    }

    pub(crate) fn failure(&self, status: &Status) -> CommandFailure {
        // Only a status that was made on this side, from a broken connection, has a source.
        let Some(source) = status.source() else { return CommandFailure::refusal(status) };
        let SessionOptions { server, ca, .. } = &self.options;
        let mend = match ca {
            _ if server.starts_with("unix:") => {
                "check that it runs, and that you are in the socket's group (`mbms` in the package)"
            }
            Some(_) => {
                "check that it runs there with TLS, and --ca, --cert, --key and --server-name"
            }
            None => "check that it runs there (--server); TLS needs --ca, --cert and --key",
        };
        let cause = root_cause(source);
        CtlExitCode::Unavailable
            .because(format!("cannot reach a gateway at {server}: {cause}; {mend}"))
    }

    /// Prints a message as JSON if that was asked for, and else what `for_people` makes of it.
    pub(crate) fn report<T: Name>(
        &self,
        message: &T,
        for_people: impl FnOnce(&T) -> String,
    ) -> Result<(), CommandFailure> {
        output::print(&if self.wants_json() { output::json(message)? } else { for_people(message) })
    }
}
