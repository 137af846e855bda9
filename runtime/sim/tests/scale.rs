//! What grows with the number of nodes, on virtual time.

use std::time::Duration;

use pagemesh_protocol::{Arrangement, ManagerMap};
use pagemesh_sim::timed::{Costs, Experiment, Fabric, Wire, Workload};

fn experiment(nodes: usize, workload: Workload, has_trees: bool) -> Experiment {
    let [switch, message, page, fresh_page, latency] = [8, 8, 3, 1, 2].map(Duration::from_micros);
    let wire = Wire { latency, bytes_per_second: 3e9 };
    let fabric = Fabric::Racks { rack_nodes: 16, wire, uplink: wire };
    Experiment {
        nodes,
        workload,
        arrangement: Arrangement {
            topology: fabric.topology(nodes),
            has_trees,
            ..Arrangement::default()
        },
        fabric,
        costs: Costs { switch, message, page, fresh_page, element_seconds: 1e-9 },
        recovers: false,
    }
}

#[test]
fn the_load_for_a_page_that_all_read_grows_with_the_logarithm() {
    let busiest = |nodes, has_trees| {
        let loads = (1..5).map(|stripe| {
            experiment(nodes, Workload::HotPage { stripe }, has_trees).run().unwrap().busiest_node
        });
        loads.fold([0, 0], |[messages, bytes], load| {
            [messages.max(load.messages), bytes.max(load.bytes)]
        })
    };
    for (nodes, levels) in [(16, 2), (64, 3), (256, 4), (1024, 5)] {
        // Each level has three children, and each child asks twice at most.
        let [messages, bytes] = busiest(nodes, true);
        assert!(
            messages <= 6 * 6 * levels && bytes <= 6 * 5000 * levels,
            "{nodes}: {messages}, {bytes}"
        );
    }
    let (direct, trees) = (busiest(256, false), busiest(256, true));
    assert!(direct[0] >= 10 * trees[0] && direct[1] >= 10 * trees[1], "{direct:?}, {trees:?}");
}

#[test]
fn a_page_with_one_reader_crosses_the_network_once_with_trees_too() {
    let bytes = |has_trees| {
        experiment(64, Workload::Jacobi { size: 1024, sweeps: 12 }, has_trees)
            .run()
            .unwrap()
            .busiest_node
            .bytes
    };
    assert!(bytes(true) < bytes(false) * 3 / 2);
}

#[test]
fn every_workload_checkpoints_and_recovers_with_a_hotter_node_on_the_direct_path() {
    for workload in [Workload::Mgs { size: 1024, steps: 40 }, Workload::Matmul { size: 512 }] {
        let [direct, trees] = [false, true].map(|has_trees| {
            Experiment { recovers: true, ..experiment(64, workload, has_trees) }.run().unwrap()
        });
        assert!(direct.busiest_node.messages > 2 * trees.busiest_node.messages, "{workload:?}");
        assert!(!trees.checkpoint_time.is_zero() && !trees.recovery_time.is_zero());
    }
}

#[test]
fn placing_from_an_earlier_run_saves_a_stencil_messages() {
    let mut stencil = experiment(64, Workload::Jacobi { size: 4096, sweeps: 10 }, true);
    let before = stencil.run().unwrap();
    stencil.arrangement.managers =
        ManagerMap::new(&before.uses, &stencil.arrangement.topology.positions(0..64));
    let after = stencil.run().unwrap();
    assert!(after.messages < before.messages * 3 / 4, "{}, {}", after.messages, before.messages);
}

#[test]
fn a_learnt_step_takes_less_time_than_an_unplanned_one_on_any_number_of_nodes() {
    let cases =
        [(4, false, 0.5), (16, false, 0.5), (16, true, 0.5), (256, false, 0.7), (256, true, 0.85)];
    for (nodes, has_trees, most) in cases {
        let time = |steps| {
            experiment(nodes, Workload::Irregular { block_pages: 40, steps }, has_trees)
                .run()
                .unwrap()
                .time
        };
        // The second step has no plan yet, but already has pages to take back.
        let (unplanned, learnt) = (time(2) - time(1), (time(24) - time(16)) / 8);
        println!("{nodes} nodes, trees {has_trees}: {unplanned:?}, then {learnt:?}");
        assert!(learnt < unplanned.mul_f64(most));
    }
}
