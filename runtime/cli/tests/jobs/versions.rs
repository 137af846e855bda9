//! Programs with a library of another release. Their messages are spelled out in bytes, so that no
//! change to the link's types can hide a break.

use std::os::fd::AsFd;

use pagemesh_os::{JobInfo, NodeAnswer, SharedSpace, Socket, environment};

use crate::harness::{Sandbox, is_rank};

/// A request of rank 0 and thread 1.
fn ask<const N: usize>(socket: &mut Socket, operation: [u8; N], space: Option<&SharedSpace>)
where
    [u8; N]: serde::Serialize,
{
    socket.send(&(0u8, 1u8, operation), space.map(|space| space.fault_channel())).unwrap();
}

fn join(version: u8) -> Socket {
    let mut socket = Socket::connect(&std::env::var(environment::NODE_SOCKET).unwrap()).unwrap();
    socket.send(&([0u8, 1, 0, version], std::process::id()), None).unwrap();
    socket
}

#[test]
#[allow(unsafe_code)]
fn the_first_version_of_the_library_is_served() {
    if is_rank() {
        let mut socket = join(1);
        let ((kind, JobInfo { space_address, space_bytes, .. }), memory): ((u8, _), _) =
            socket.receive().unwrap();
        assert_eq!(kind, 1);
        let addresses = space_address..space_address + space_bytes;
        let space = SharedSpace::new(memory.unwrap().as_fd(), addresses, false).unwrap();
        ask(&mut socket, [1], Some(&space));
        assert_eq!(socket.receive::<u8>().unwrap().0, 2);
        // The call "c" opens the array "a" of 200 bytes.
        ask(&mut socket, [2, 1, b'c', 1, 1, b'a', 200, 0], None);
        assert_eq!(socket.receive::<[u8; 3]>().unwrap().0, [4, 0, 200]);
        // SAFETY: the array starts at offset 0.
        assert_eq!(unsafe { space.mapping().start().read_volatile() }, 0);
        // The call "c" is a memory checkpoint of the state 9.
        ask(&mut socket, [2, 1, b'c', 6, 1, 0, 1, 9], None);
        assert_eq!(socket.receive::<[u8; 3]>().unwrap().0, [5, 1, 0]);
        std::process::exit(0);
    }
    Sandbox::new().run_job("-n 2 --ranks 1").succeeded();
}

#[test]
fn a_newer_library_is_told_what_to_upgrade() {
    if is_rank() {
        let NodeAnswer::Refused(reason) = join(200).receive().unwrap().0 else {
            panic!("it was let in")
        };
        eprintln!("{reason}");
        std::process::exit(5);
    }
    Sandbox::new().run_job("").failed(5, "(link version 200)").failed(5, "Upgrade the command");
}
