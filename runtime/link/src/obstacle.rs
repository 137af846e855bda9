//! Why a machine cannot run a job, and what to do about it.

use nix::errno::Errno;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Obstacle {
    #[error(
        "the userfaultfd system call is blocked ({0}), most likely by a container's seccomp \
         profile. With Docker or Podman, start the container with `--security-opt \
         seccomp=seccomp.json`, which is in pagemesh's examples/cluster; in Kubernetes, set \
         seccompProfile.type to Unconfined. No capability is needed"
    )]
    Blocked(Errno),

    #[error(
        "this kernel has no userfaultfd system call. Use a kernel built with CONFIG_USERFAULTFD=y, \
         as those of the major distributions are, and no sandbox such as gVisor that hides it"
    )]
    NoUserfaultfd,

    #[error(
        "this kernel's userfaultfd cannot {0}. Use Linux 6.4 or later, on x86-64, or a kernel of \
         your distribution that has the feature"
    )]
    MissingFeature(&'static str),

    #[error(
        "{bytes} bytes of address space cannot be reserved ({errno}). Lift the limit on virtual \
         memory with `ulimit -v unlimited`; the reservation uses no memory"
    )]
    AddressSpaceLimit { bytes: usize, errno: Errno },

    #[error(
        "the job's address range at {0:#x} is already in use in this process. Call \
         pagemesh::init() before making large mappings, and do not run under a sanitiser"
    )]
    AddressInUse(usize),

    #[error(
        "no more files can be opened ({0}). Raise the limit with `ulimit -n`, or close other \
         programs"
    )]
    FileLimit(Errno),

    #[error(
        "{call} failed ({errno}). If a container or sandbox filters system calls, allow this one"
    )]
    Call { call: &'static str, errno: Errno },
}

impl Obstacle {
    pub(crate) fn of(call: &'static str) -> impl Fn(Errno) -> Self {
        move |errno| match errno {
            Errno::EMFILE | Errno::ENFILE => Self::FileLimit(errno),
            _ => Self::Call { call, errno },
        }
    }
}
