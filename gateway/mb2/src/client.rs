//! A link that shares no connection, and takes all nodes behind its peers for one BM-SC.

use mbms_wire::Tmgi;
use tokio::sync::mpsc;

use crate::{Activation, BearerRequest, Connections, Error, Event, FlowId, Lease};
use crate::{Link, LinkSettings, Notice, Settings};

/// A link to one BM-SC. Dropping it disconnects from the peers.
pub struct Client(Link);

impl Client {
    /// Starts to connect, on the current Tokio runtime.
    pub fn spawn(settings: Settings) -> (Self, mpsc::Receiver<Notice>) {
        let settings = LinkSettings { hears_all: true, ..settings.into() };
        let (link, mut events) = Connections::default().link(settings);
        let (notices, news) = mpsc::channel(events.max_capacity());
        tokio::spawn(async move {
            while let Some(event) = events.recv().await {
                if let Event::Notice { notice, .. } = event
                    && notices.send(notice).await.is_err()
                {
                    break;
                }
            }
        });
        (Self(link), news)
    }

    /// Gets a new TMGI.
    pub async fn allocate(&self) -> Result<Lease, Error> {
        Ok(self.0.allocate().await?.lease)
    }

    /// Lengthens a TMGI's life.
    pub async fn refresh(&self, tmgi: Tmgi) -> Result<Lease, Error> {
        Ok(self.0.refresh(tmgi, None).await?.lease)
    }

    /// Gives a TMGI back, which ends its bearers.
    pub async fn release(&self, tmgi: Tmgi) -> Result<(), Error> {
        self.0.release(tmgi, None).await
    }

    /// Starts a bearer under a TMGI that is held.
    pub async fn activate(&self, tmgi: Tmgi, bearer: &BearerRequest) -> Result<Activation, Error> {
        self.0.activate(tmgi, None, bearer).await
    }

    /// Changes a bearer's area or priority. All else must be as it was.
    pub async fn modify(
        &self,
        tmgi: Tmgi,
        flow: FlowId,
        bearer: &BearerRequest,
    ) -> Result<(), Error> {
        self.0.modify(tmgi, None, flow, bearer).await
    }

    /// Ends a bearer, and keeps its TMGI.
    pub async fn deactivate(&self, tmgi: Tmgi, flow: FlowId) -> Result<(), Error> {
        self.0.deactivate(tmgi, None, flow).await
    }

    /// Sends each peer a disconnect request, and waits at most half a second for their answers.
    pub async fn disconnect(&self) {
        self.0.disconnect().await;
    }
}
