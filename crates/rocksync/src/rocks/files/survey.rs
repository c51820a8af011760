//! Reads a database's live logs to their ends. RocksDB's recovery stops quietly at damage, and the
//! database then looks like a smaller one.

use std::io;
use std::path::PathBuf;

use super::{LogReader, WalDir};
use crate::rocks::batch::{self, Records};

/// Follows the sequence numbers through the logs, as recovery does.
#[derive(Clone, Default)]
pub(crate) struct Replay {
    /// Where the last batch starts.
    last_start: u64,
    /// The number that recovery expects next, unless a two-phase commit leaves that in doubt.
    pub(crate) next: Option<u64>,
    /// A log that ends in a torn write, with no batch after it so far.
    torn: Option<PathBuf>,
}

impl Replay {
    pub(crate) fn take(&mut self, batch: &[u8], log: &LogReader) -> io::Result<()> {
        let mut records = Records::new(batch::split(batch).1);
        let (Some(start), true) = (batch::start(batch), records.all(|record| record.is_ok()))
        else {
            return Err(super::damaged(
                log.path(),
                "holds a batch that cannot be read",
            ));
        };
        if let Some(torn) = self.torn.take()
            && self.next.is_some_and(|next| next != start)
        {
            return Err(super::damaged(
                &torn,
                "is cut short, and later logs go on past what it lost",
            ));
        }
        self.last_start = start;
        let next = start.saturating_add(batch::split(batch).0.into());
        self.next = (!records.two_phase).then_some(next);
        Ok(())
    }

    /// Notes how a log ends, and says whether cleanly.
    pub(crate) fn end(&mut self, log: &mut LogReader) -> io::Result<bool> {
        let is_clean = log.is_at_clean_end()?;
        if !is_clean && !log.is_recycled() {
            self.torn = Some(log.path().to_owned());
        }
        Ok(is_clean)
    }

    /// A sequence number that a whole recovery reaches.
    pub(crate) fn reached(&self) -> u64 {
        self.next.unwrap_or(self.last_start).saturating_sub(1)
    }
}

pub(crate) struct SurveyedLog {
    pub(crate) number: u64,
    pub(crate) path: PathBuf,
    /// Whether nothing follows its last record: no torn write, and nothing left from recycling.
    pub(crate) is_clean: bool,
    /// The sequence number of its first batch.
    pub(crate) start: Option<u64>,
}

#[derive(Default)]
pub(crate) struct Survey {
    pub(crate) logs: Vec<SurveyedLog>,
    pub(crate) replay: Replay,
    pub(crate) has_rows: bool,
}

impl Survey {
    /// Reads the logs from number `oldest` on.
    pub(crate) fn of(wal: &WalDir, oldest: u64) -> io::Result<Self> {
        let mut survey = Self::default();
        for (number, path) in wal
            .live()?
            .into_iter()
            .filter(|(number, _)| *number >= oldest)
        {
            let mut log = LogReader::open(&path, number)?;
            let mut start = None;
            while let Some(batch) = log.next_record()? {
                survey.replay.take(&batch, &log)?;
                survey.has_rows |= batch::split(&batch).0 > 0;
                start = start.or(batch::start(&batch));
            }
            survey.logs.push(SurveyedLog {
                number,
                path,
                is_clean: survey.replay.end(&mut log)?,
                start,
            });
        }
        Ok(survey)
    }
}
