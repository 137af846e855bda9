//! Installs the peers, on Debian and its kin.

use std::process::{Command, Stdio};

pub fn succeeds(command: &mut Command) -> bool {
    command.stdout(Stdio::null()).status().is_ok_and(|status| status.success())
}

pub fn install(packages: &[&str]) -> bool {
    let apt = || {
        let mut command =
            Command::new(if nix::unistd::geteuid().is_root() { "env" } else { "sudo" });
        command.args(["DEBIAN_FRONTEND=noninteractive", "apt-get", "-qq"]);
        command
    };
    eprintln!("installing {}", packages.join(" "));
    succeeds(apt().arg("update"))
        && succeeds(apt().args(["install", "-y", "--no-install-recommends"]).args(packages))
}
