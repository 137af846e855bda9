//! The executor's primitives in the timed model, where they move no bytes and only take time.

use std::ops::Range;
use std::time::Duration;

use pagemesh_node::executor::{Bank, Platform, turn_time_limit};
use pagemesh_pfs::{DiskTask, NodeId, PageMask, Pages, Payload};
use pagemesh_protocol::{Access, CollectiveResult, Envelope, Event, Rank, Thread};

use super::{Engine, Host, TimedEvent, count, payload_mask};
use crate::Violation;

/// The shortest that a real node holds a page for a thread.
const HOLD: Duration = Duration::from_micros(50);
/// No page goes to a disk here, so its tasks are small.
const DISK_TASK: Duration = Duration::from_micros(100);

type Result = std::result::Result<(), Violation>;

pub(super) struct TimedPlatform<'a, 'b> {
    pub engine: &'a mut Engine<'b>,
    pub node: usize,
}

impl TimedPlatform<'_, '_> {
    fn host(&mut self) -> &mut Host {
        &mut self.engine.hosts[self.node]
    }

    /// Schedules `event` for `delay` after the node's work so far.
    fn schedule_after(&mut self, delay: Duration, event: TimedEvent) {
        let time = self.host().free_at + delay;
        self.engine.schedule(time, self.node, event);
    }

    fn wake_rank(&mut self) -> Result {
        self.schedule_after(Duration::ZERO, TimedEvent::Rank);
        Ok(())
    }
}

impl Platform for TimedPlatform<'_, '_> {
    type Error = Violation;

    /// The cost of a message includes reading and writing its pages.
    fn read(&self, _: Bank, _: Pages, _: PageMask, _: &mut [u8]) -> Result {
        Ok(())
    }

    fn write(&mut self, _: Bank, _: Pages, payload: Payload<&[u8]>) -> Result {
        let costs = self.engine.experiment.costs;
        self.host().free_at += costs.fresh_page * count(payload.blank);
        Ok(())
    }

    fn copy(&mut self, _: Bank, _: Bank, pages: Pages) -> Result {
        let costs = self.engine.experiment.costs;
        self.host().free_at += costs.page * count(pages.mask);
        Ok(())
    }

    fn free(&mut self, bank: Bank, pages: Pages) -> Result {
        if bank == Bank::Frames {
            self.host().mapping(pages.stripe).iter_mut().for_each(|mask| *mask -= pages.mask);
        }
        Ok(())
    }

    /// No workload frees an array.
    fn free_frames(&mut self, _: Range<usize>) -> Result {
        Ok(())
    }

    fn map(&mut self, _: Rank, pages: Pages, access: Access) -> Result {
        let host = self.host();
        let allowed = &mut host.mapping(pages.stripe)[..=access as usize];
        allowed.iter_mut().for_each(|mask| *mask |= pages.mask);
        host.usage.count(pages.stripe, access);
        Ok(())
    }

    /// The cost of a message's page covers finding its frame, so none is kept.
    fn maybe_mapped(&self, pages: Pages) -> PageMask {
        pages.mask
    }

    fn protect(&mut self, pages: Pages) -> Result {
        self.host().mapping(pages.stripe)[Access::Write as usize] -= pages.mask;
        Ok(())
    }

    fn protect_all(&mut self) -> Result {
        self.host().mapped.iter_mut().for_each(|[_, writable]| *writable = PageMask::EMPTY);
        Ok(())
    }

    fn submit(&mut self, _: DiskTask, _: Payload, _: Option<Pages>) -> Result {
        let nothing = Pages { stripe: 0, mask: PageMask::EMPTY };
        self.schedule_after(DISK_TASK, TimedEvent::Node(Event::DiskDone(nothing)));
        Ok(())
    }

    fn send(&mut self, to: NodeId, envelope: Envelope, _: Payload<&[u8]>) -> Result {
        let costs = self.engine.experiment.costs;
        self.host().free_at += costs.message + costs.page * count(payload_mask(&envelope.message));
        self.schedule_after(Duration::ZERO, TimedEvent::Departure(to, envelope));
        Ok(())
    }

    fn send_in_place(&mut self, to: NodeId, envelope: Envelope, _: Pages) -> Result {
        self.send(to, envelope, Payload::default())
    }

    fn start_ranks(&mut self, _: Option<Vec<Vec<u8>>>) -> Result {
        self.wake_rank()
    }

    fn on_fault_served(&mut self, _: Thread) {
        self.schedule_after(Duration::ZERO, TimedEvent::Rank);
    }

    fn watch(&mut self, thread: Thread) {
        self.schedule_after(HOLD, TimedEvent::Node(Event::ThreadRan(thread)));
    }

    fn time_turn(&mut self, array_pages: usize) {
        self.schedule_after(turn_time_limit(array_pages), TimedEvent::Node(Event::TurnTimedOut));
    }

    fn complete(&mut self, _: Vec<Thread>, _: CollectiveResult) -> Result {
        self.wake_rank()
    }

    fn grant_lock(&mut self, _: Thread) -> Result {
        self.wake_rank()
    }
}
