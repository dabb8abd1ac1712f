//! A gateway's metrics, as Prometheus reads them.

use std::io::{Read, Write};
use std::net::TcpStream;

use mbms_perf::site::Host;

use crate::rig::{File, PATIENCE, Rig};

pub(crate) struct Scrape(pub(crate) String);

impl Scrape {
    /// The sum of the series of this name that have all of `labels`.
    pub(crate) fn sum(&self, name: &str, labels: &[&str]) -> f64 {
        let values: Vec<f64> = (self.samples())
            .filter(|(series, _)| series.split('{').next() == Some(name))
            .filter(|(series, _)| labels.iter().all(|label| series.contains(label)))
            .map(|(_, value)| value.parse().unwrap())
            .collect();
        assert!(!values.is_empty(), "no {name} {labels:?} in:\n{}", self.0);
        values.iter().sum()
    }

    pub(crate) fn samples(&self) -> impl Iterator<Item = (&str, &str)> {
        self.0.lines().filter(|line| !line.starts_with('#')).filter_map(|l| l.rsplit_once(' '))
    }

    pub(crate) fn families(&self) -> impl Iterator<Item = &str> {
        self.0.lines().filter_map(|line| line.strip_prefix("# TYPE ")?.split(' ').next())
    }
}

impl Rig {
    pub(crate) fn with_metrics(backend: &'static str) -> Self {
        let resources = "[metrics]\nlisten = \"127.0.0.1:0\"\n".into();
        let mut file = File { backend, resources, ..File::default() };
        if backend == "af_xdp" {
            // The gateway's loopback is then in another namespace.
            file.control = r#"listen = "unix:control.sock""#.into();
        }
        Self::start_with(file, tempfile::tempdir().unwrap())
    }

    pub(crate) fn connect_to_metrics(&self) -> TcpStream {
        let log = self.gateway.log();
        let (_, rest) = log.split_once("serving metrics address=").unwrap();
        let address = rest.lines().next().unwrap();
        let stream = self.site.on(Host::Gateway, || TcpStream::connect(address)).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream
    }

    /// The status and body of the answer to a request such as `GET /livez`.
    pub(crate) fn http(&self, request: &str) -> (u16, String) {
        let (mut stream, mut answer) = (self.connect_to_metrics(), String::new());
        stream.write_all(format!("{request} HTTP/1.1\r\nHost: a\r\n\r\n").as_bytes()).unwrap();
        stream.read_to_string(&mut answer).unwrap();
        let (head, body) = answer.split_once("\r\n\r\n").unwrap();
        (head.split(' ').nth(1).unwrap().parse().unwrap(), body.into())
    }

    pub(crate) fn scrape(&self) -> Scrape {
        let (status, body) = self.http("GET /metrics");
        assert_eq!(status, 200, "{body}");
        Scrape(body)
    }
}
