//! One agent whose peers, or whose node's disk, never answer.

use std::net::{Ipv4Addr, SocketAddr};

use super::*;
use crate::save::{LoadReport, StartupPlan};
use crate::{NodeProfile, ProviderEvent, time_to_save};

const ADDRESS: SocketAddr = SocketAddr::new(std::net::IpAddr::V4(Ipv4Addr::LOCALHOST), 1);

fn loading(agents: usize) -> ClusterManager {
    let settings =
        StoreSettings { node_timeout: Duration::from_secs(5), ..StoreSettings::default() };
    let founder = |place| NodeProfile {
        place,
        host: String::new(),
        login: String::new(),
        address: ADDRESS,
        pid: 1,
        group: String::new(),
        offer: 1,
        memory: 1,
        succeeds: None,
    };
    let founders = (0..agents).map(founder).collect();
    let metadata = StoreMetadata::founding(settings.clone(), founders, &StartupPlan::default());
    let mut manager = ClusterManager::new(MemberId::first_at(0), &settings, Some(metadata));
    manager.on_node_started(manager.wanted_node().unwrap(), 2);
    manager
}

fn finish_loading(manager: &mut ClusterManager) {
    let restored = LoadReport::default();
    manager.on_provider_event(ProviderEvent::Serving { address: ADDRESS, restored });
}

fn first_of(agents: usize) -> ClusterManager {
    let mut manager = loading(agents);
    finish_loading(&mut manager);
    manager
}

fn pass(manager: &mut ClusterManager, time: Duration) {
    for _ in 0..time.as_millis() / TICK.as_millis() {
        if manager.metadata().nodes[&0].process.is_some() {
            manager.on_provider_event(ProviderEvent::Alive);
        }
        manager.on_tick(TICK * u32::try_from(manager.ticks).unwrap());
        manager.advance();
    }
}

#[test]
fn a_founder_that_never_meets_the_others_ends() {
    let mut manager = first_of(3);
    pass(&mut manager, CALL_TIMEOUT);
    assert_eq!(manager.ending(), None);
    pass(&mut manager, 2 * CALL_TIMEOUT);
    assert_eq!(manager.ending(), Some(&AgentExit::Stalled));
}

#[test]
fn a_node_may_take_long_to_load_its_save() {
    let mut manager = loading(1);
    pass(&mut manager, 5 * CALL_TIMEOUT);
    finish_loading(&mut manager);
    pass(&mut manager, CALL_TIMEOUT);
    assert_eq!((&manager.metadata().phase, manager.ending()), (&StorePhase::Serving, None));
}

#[test]
fn a_save_that_hangs_is_given_up_without_any_command() {
    let mut manager = first_of(1);
    pass(&mut manager, 3 * CALL_TIMEOUT);
    manager.terminate();
    pass(&mut manager, time_to_save(0) / 2);
    assert!(matches!(manager.metadata().phase, StorePhase::Saving { .. }));
    pass(&mut manager, time_to_save(0));
    assert_eq!((&manager.metadata().phase, manager.ending()), (&StorePhase::Serving, None));
}
