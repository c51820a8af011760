use std::sync::Arc;
use std::time::Duration;

use rocksync_protocol::{Access, MAX_MESSAGE_LEN, Selection};

use crate::job::Schedule;
use crate::{Job, SetupError, Token, signals};

/// Who may call a [`Service`](crate::Service), and how much they may hold.
///
/// The default is read-only, and answers callers on this machine alone.
#[derive(Clone, Debug)]
#[must_use]
pub struct ServiceConfig {
    pub(super) access: Access,
    pub(super) bounds: Selection,
    pub(super) tokens: Vec<Token>,
    pub(super) insecure: bool,
    pub(super) job: Option<Arc<Schedule>>,
    pub(super) steerable: bool,
    pub(super) max_message_len: usize,
    pub(super) max_exchanges: usize,
    pub(super) max_export_capacity: u64,
    pub(super) idle_timeout: Duration,
    pub(super) exchange_timeout: Duration,
}

impl Default for ServiceConfig {
    fn default() -> Self {
        Self {
            access: Access::ReadOnly,
            bounds: Selection::default(),
            tokens: Vec::new(),
            insecure: false,
            job: None,
            steerable: false,
            max_message_len: MAX_MESSAGE_LEN,
            max_exchanges: 16,
            max_export_capacity: 1_000_000,
            idle_timeout: Duration::from_secs(120),
            exchange_timeout: Duration::from_secs(6 * 3600),
        }
    }
}

impl ServiceConfig {
    /// Takes repairs from callers.
    pub fn writable(mut self, writable: bool) -> Self {
        self.access = if writable {
            Access::Writable
        } else {
            Access::ReadOnly
        };
        self
    }

    /// Lets callers read and repair only the keys and families of `bounds`, by any method. A caller
    /// that asks for other keys is refused. Default: all.
    pub fn bounds(mut self, bounds: Selection) -> Self {
        self.bounds = bounds;
        self
    }

    /// Shows how `job` is doing in the status.
    pub fn job(mut self, job: &Job) -> Self {
        self.job = Some(job.schedule());
        self
    }

    /// Lets callers pause, resume and run that job. It does not let them write.
    pub fn steerable(mut self, steerable: bool) -> Self {
        self.steerable = steerable;
        self
    }

    /// Requires a token of every call. Give a second one to accept both while clients change over.
    pub fn token(mut self, token: Token) -> Self {
        self.tokens.push(token);
        self
    }

    /// Answers other machines even without TLS and a credential. A token is still checked.
    pub fn insecure(mut self, insecure: bool) -> Self {
        self.insecure = insecure;
        self
    }

    /// The longest request taken, from 1 KiB to [`MAX_MESSAGE_LEN`], which is the default.
    /// Below about 8 MiB, large repairs are refused.
    pub fn max_message_len(mut self, bytes: usize) -> Self {
        self.max_message_len = bytes;
        self
    }

    /// How many exchanges and exports run at once, up to 4,096. Others are told "busy". Default: 16.
    pub fn max_exchanges(mut self, exchanges: usize) -> Self {
        self.max_exchanges = exchanges;
        self
    }

    /// The largest capacity that the `Export` method takes, since the server holds the whole
    /// file while it sends it. Default: a million rows.
    pub fn max_export_capacity(mut self, rows: u64) -> Self {
        self.max_export_capacity = rows;
        self
    }

    /// How long a peer may hold a view while it neither sends nor reads, and how long a connection
    /// with no call stays open. Default: two minutes.
    pub fn idle_timeout(mut self, timeout: Duration) -> Self {
        self.idle_timeout = timeout;
        self
    }

    /// How long a peer may hold a view in all. Default: six hours.
    pub fn exchange_timeout(mut self, timeout: Duration) -> Self {
        self.exchange_timeout = timeout;
        self
    }

    /// How often each side of a call says that it is still there.
    pub(super) fn heartbeat(&self) -> Duration {
        signals::bounded(self.idle_timeout / 3)
    }

    pub(super) fn check(&self) -> Result<(), SetupError> {
        let message_len = self.max_message_len;
        SetupError::check_count("max_message_len", message_len, 1024, MAX_MESSAGE_LEN)?;
        SetupError::check_count("max_exchanges", self.max_exchanges, 1, 4096)?;
        SetupError::check_time("idle_timeout", self.idle_timeout)?;
        SetupError::check_time("exchange_timeout", self.exchange_timeout)
    }
}
