//! Keeps etcd from filling up. On its defaults it keeps every old value for ever.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use etcd_client::Client;
use tokio::time::{sleep, timeout};
use tracing::{debug, error, info, warn};

use super::{ClusterHandle, etcd_quota};
use crate::etcd::{BRIEF, EtcdError, FULL, LONG};

const LOOK_EVERY: Duration = Duration::from_secs(1);
const KEPT_HISTORY: Duration = Duration::from_secs(60);
/// So much more gathers before a routine compaction, each of which etcd logs.
const HISTORY_SLACK: Duration = Duration::from_secs(10);
const QUOTA_EVERY: Duration = Duration::from_secs(30);
const DEFAULT_QUOTA: u64 = 2 << 30;
/// As in the alert `MbmsEtcdFilling`.
const WARNING_PERCENT: u64 = 70;

/// What a member last said of its database.
#[derive(Clone, Copy, Debug)]
pub(crate) struct EtcdSpace {
    /// Of the file, with its free pages. This is what the quota limits.
    pub(crate) size: u64,
    pub(crate) quota: u64,
    is_full: bool,
}

impl EtcdSpace {
    fn is_filling(&self) -> bool {
        self.size > self.quota / 100 * WARNING_PERCENT
    }
}

/// The revisions seen since the last compaction, the oldest first.
#[derive(Default)]
struct RevisionHistory(VecDeque<(Instant, i64)>);

impl RevisionHistory {
    /// Takes note of a look, and returns the revision up to which to compact, if it is time.
    fn advance(&mut self, now: Instant, revision: i64, is_pressed: bool) -> Option<i64> {
        // After a restore, the numbers that were seen are those of revisions still to come.
        if self.0.back().is_some_and(|&(_, last)| revision < last) {
            self.0.clear();
        }
        let is_due = self.0.front().is_some_and(|&(at, _)| now - at > KEPT_HISTORY + HISTORY_SLACK);
        let is_old = |&&(at, _): &&(Instant, i64)| is_pressed || is_due && now - at > KEPT_HISTORY;
        let old = self.0.iter().take_while(is_old).count();
        let until = self.0.drain(..old).next_back().map(|(_, revision)| revision);
        self.0.push_back((now, revision));
        until
    }
}

impl ClusterHandle {
    /// `None` until etcd has answered.
    pub(crate) fn etcd_space(&self) -> Option<EtcdSpace> {
        *self.0.etcd_space.borrow()
    }

    /// That etcd is full, with the mend, if it is. A lease is renewed all the same.
    pub(crate) fn space_problem(&self) -> Option<String> {
        self.etcd_space().filter(|space| space.is_full).map(|_| format!("etcd: {FULL}"))
    }

    pub(super) async fn tend_etcd_space(self) {
        let (mut history, mut compacted) = (RevisionHistory::default(), 0);
        let (mut quota, mut quota_read) = (DEFAULT_QUOTA, None::<Instant>);
        loop {
            let status = |mut client: Client| async move { client.status().await };
            if let Ok(status) = self.0.etcd.once(BRIEF, status).await {
                if status.db_size_quota() > 0 {
                    quota = status.db_size_quota().unsigned_abs();
                } else if quota_read.is_none_or(|at| at.elapsed() > QUOTA_EVERY) {
                    quota = self.read_quota().await.unwrap_or(quota);
                    quota_read = Some(Instant::now());
                }
                let is_full = status.errors().iter().any(|alarm| alarm.contains("NOSPACE"));
                self.note_space(EtcdSpace {
                    size: status.db_size().unsigned_abs(),
                    quota,
                    is_full,
                });

                let revision = status.header().map_or(0, |header| header.revision());
                let is_pressed = status.raft_used_db_size().unsigned_abs() > quota / 4;
                if let Some(until) = history.advance(Instant::now(), revision, is_pressed)
                    && until != compacted
                    && self.settings().compaction
                {
                    match self.compact(until).await {
                        Ok(()) => compacted = until,
                        Err(failure) => warn!("cannot compact etcd's history: {failure}"),
                    }
                }
            }
            sleep(LOOK_EVERY).await;
        }
    }

    async fn read_quota(&self) -> Option<u64> {
        let (endpoint, tls) = self.0.etcd.member_in_use();
        let quota = timeout(LONG, etcd_quota::read(&endpoint, tls.as_ref())).await.ok()?;
        quota.inspect_err(|cause| debug!("cannot read the quota of {endpoint}: {cause:#}")).ok()
    }

    fn note_space(&self, space: EtcdSpace) {
        let before = self.0.etcd_space.send_replace(Some(space));
        if space.is_filling() && !before.is_some_and(|before| before.is_filling()) {
            let mend = "compact it and run `etcdctl defrag`, or raise `--quota-backend-bytes`";
            warn!(size = space.size, quota = space.quota, "etcd is filling up; {mend}");
        }
        match (before.is_some_and(|before| before.is_full), space.is_full) {
            (false, true) => error!("etcd: {FULL}"),
            (true, false) => info!("etcd takes changes again"),
            _ => {}
        }
    }

    async fn compact(&self, revision: i64) -> Result<(), EtcdError> {
        let compact = |mut client: Client| async move {
            match client.compact(revision, None).await {
                // Another node was first, or etcd has just been restored.
                Err(etcd_client::Error::GRpcStatus(status))
                    if status.code() == tonic::Code::OutOfRange =>
                {
                    Ok(())
                }
                outcome => outcome.map(drop),
            }
        };
        self.0.etcd.once(LONG, compact).await
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn history_is_kept_for_a_minute_or_under_pressure_for_one_look_and_a_restore_begins_it_anew() {
        let (mut history, start) = (RevisionHistory::default(), Instant::now());
        let mut look = |second: i64, revision, is_pressed| {
            history.advance(start + Duration::from_secs(second as u64), revision, is_pressed)
        };
        let routine = (0..90).filter_map(|second| Some((second, look(second, second, false)?)));
        assert_eq!(routine.collect::<Vec<_>>(), [(71, 10), (82, 21)]);
        assert_eq!(look(90, 90, true), Some(89));
        assert_eq!(look(91, 5, true), None);
        assert_eq!(look(92, 6, true), Some(5));
    }
}
