//! An etcd member with flags of the test's choice, whose keys the test reads and writes.

use std::net::{SocketAddr, TcpListener};

use etcd_client::{Client, GetOptions, KeyValue};
use mbms_control_api::v1::Node;
use mbms_lab::Process;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use prost::Message;
use tempfile::TempDir;

use crate::authority::Authority;
use crate::etcd::launch;

pub(super) struct EtcdMember {
    process: Process,
    pub(super) address: SocketAddr,
    flags: String,
    directory: TempDir,
}

impl EtcdMember {
    /// Port 0 stands for any. With an authority it speaks only TLS, under the name `localhost`.
    pub(super) fn start(address: SocketAddr, flags: &str, tls: Option<&Authority>) -> Option<Self> {
        let free = [address, (address.ip(), 0).into()].map(|it| TcpListener::bind(it).unwrap());
        let [address, peer] = free.map(|socket| socket.local_addr().unwrap());
        let (directory, scheme) = (tempfile::tempdir().unwrap(), tls.map_or("http", |_| "https"));
        let mut flags = format!(
            "--data-dir data --listen-client-urls {scheme}://{address} \
             --advertise-client-urls {scheme}://{address} --listen-peer-urls http://{peer} \
             --initial-advertise-peer-urls http://{peer} --initial-cluster default=http://{peer} {flags}"
        );
        if let Some(authority) = tls {
            authority.install_for(directory.path(), &["localhost"]);
            flags += " --cert-file own.pem --key-file own.key --trusted-ca-file ca.pem --client-cert-auth";
        }
        Some(Self {
            process: launch(&flags, directory.path(), address)?,
            address,
            flags,
            directory,
        })
    }

    /// Starts it again with its data, trusting this authority alone.
    pub(super) fn restart_under(&mut self, authority: &Authority) {
        self.process.kill().unwrap();
        self.process.wait().unwrap();
        authority.install_for(self.directory.path(), &["localhost"]);
        self.process = launch(&self.flags, self.directory.path(), self.address).unwrap();
    }

    pub(super) fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.process.id().cast_signed()), signal).unwrap();
    }

    pub(super) async fn client(&self) -> Client {
        Client::connect([self.address.to_string()], None).await.unwrap()
    }

    pub(super) async fn put(&self, name: &str, value: &[u8]) {
        self.client().await.put(format!("/mbms/{name}"), value, None).await.unwrap();
    }

    pub(super) async fn delete(&self, name: &str) {
        self.client().await.delete(format!("/mbms/{name}"), None).await.unwrap();
    }

    pub(super) async fn get(&self, name: &str) -> KeyValue {
        self.client().await.get(format!("/mbms/{name}"), None).await.unwrap().take_kvs().remove(0)
    }

    pub(super) async fn count(&self, prefix: &str) -> i64 {
        let options = Some(GetOptions::new().with_prefix().with_count_only());
        self.client().await.get(format!("/mbms/{prefix}"), options).await.unwrap().count()
    }

    /// Writes the entry that a node of 0.1.0 has, with `more` after it. It drains, to be given no pool.
    pub(super) async fn add_node(&self, name: &str, more: &[u8]) {
        let endpoint = self.address.to_string();
        let node = Node { name: name.into(), endpoint, draining: true, ..Default::default() };
        self.put(&format!("live/nodes/{name}"), &[&node.encode_to_vec(), more].concat()).await;
    }
}
