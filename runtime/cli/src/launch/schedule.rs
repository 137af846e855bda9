//! When to ask the program for a checkpoint at its next safe point.

use std::time::{Duration, Instant};

use pagemesh_checkpoint::Level;

use crate::arguments::JobOptions;

pub struct Schedule {
    /// By level, as is `last`.
    intervals: [Option<Duration>; 2],
    /// When a checkpoint of at least that level was last taken or gone back to.
    last: [Instant; 2],
    /// Wanted whatever the time.
    urgent: Option<Level>,
    asked: Option<Level>,
}

impl Schedule {
    pub fn new(options: &JobOptions) -> Self {
        Self {
            intervals: [options.checkpoint_interval, options.permanent_interval],
            last: [Instant::now(); 2],
            urgent: None,
            asked: None,
        }
    }

    pub fn want_now(&mut self, level: Level) {
        self.urgent = self.urgent.max(Some(level));
    }

    fn deadlines(&self) -> impl Iterator<Item = (Level, Instant)> {
        let levels =
            [Level::Memory, Level::Permanent].into_iter().filter(|&level| Some(level) > self.asked);
        levels.filter_map(|level| {
            Some((level, self.last[level as usize] + self.intervals[level as usize]?))
        })
    }

    pub fn next_deadline(&self) -> Option<Instant> {
        self.deadlines().map(|(_, deadline)| deadline).min()
    }

    /// The level to ask for now, unless it has been asked for already.
    pub fn take_due(&mut self, now: Instant) -> Option<Level> {
        let due = self
            .deadlines()
            .filter(|&(_, deadline)| deadline <= now)
            .map(|(level, _)| level)
            .max()
            .max(self.urgent);
        due.filter(|_| due > self.asked).inspect(|_| self.asked = due)
    }

    pub fn on_checkpoint(&mut self, level: Level) {
        self.last[..=level as usize].fill(Instant::now());
        self.urgent.take_if(|urgent| *urgent <= level);
        self.asked.take_if(|asked| *asked <= level);
    }

    /// The nodes have forgotten what they were asked. Returns how much work is lost by going back
    /// to the last checkpoint of `level`.
    pub fn on_rollback(&mut self, level: Level, failed_at: Instant) -> Duration {
        self.asked = None;
        let lost = failed_at.saturating_duration_since(self.last[level as usize]);
        self.last[..=level as usize].fill(Instant::now());
        lost
    }
}
