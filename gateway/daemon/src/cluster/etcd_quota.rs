//! Reads a member's quota from its metrics, which is the only place where etcd before 3.6 tells it.

use std::sync::Arc;

use anyhow::Context;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tokio_rustls::rustls::ClientConfig;

use crate::pem;
use crate::settings::ClientTlsFiles;

const METRIC: &str = "etcd_server_quota_backend_bytes ";
const MAX_PAGE_BYTES: u64 = 4 << 20;

pub(super) async fn read(endpoint: &str, tls: Option<&ClientTlsFiles>) -> anyhow::Result<u64> {
    let url: http::Uri = endpoint.parse()?;
    let (host, port) = url.host().zip(url.port_u16()).context("it has no host and port")?;
    let name = host.trim_matches(['[', ']']);
    let stream = TcpStream::connect((name, port)).await?;
    let page = match tls {
        Some(files) => {
            let stream = connector(files)?.connect(name.to_owned().try_into()?, stream).await?;
            metrics(stream, host).await?
        }
        None => metrics(stream, host).await?,
    };
    let quota = page.lines().find_map(|line| line.strip_prefix(METRIC)?.parse::<f64>().ok());
    Ok(quota.filter(|&bytes| bytes > 0.0).context("its metrics give none")? as u64)
}

async fn metrics(
    mut stream: impl AsyncRead + AsyncWrite + Unpin,
    host: &str,
) -> std::io::Result<String> {
    // With HTTP/1.0 the page comes in one piece, and ends with the connection.
    stream.write_all(format!("GET /metrics HTTP/1.0\r\nHost: {host}\r\n\r\n").as_bytes()).await?;
    stream.flush().await?;
    let mut page = Vec::new();
    stream.take(MAX_PAGE_BYTES).read_to_end(&mut page).await?;
    Ok(String::from_utf8_lossy(&page).into())
}

fn connector(files: &ClientTlsFiles) -> anyhow::Result<TlsConnector> {
    let builder = ClientConfig::builder_with_provider(pem::provider())
        .with_safe_default_protocol_versions()?
        .with_root_certificates(pem::authorities("ca", &files.ca)?);
    let config = match &files.own {
        Some((certificate, key)) => builder.with_client_auth_cert(
            pem::certificates("certificate", certificate)?,
            pem::key("key", key)?,
        )?,
        None => builder.with_no_client_auth(),
    };
    Ok(Arc::new(config).into())
}
