//! The suite's programs, with their sizes and targets.

use std::fmt;

/// On two nodes, MPI takes about a fifth of a second at the small size, and half a second at
/// the large one. The top of each program's header or script explains its arguments.
pub const PROGRAMS: [Program; 18] = [
    Program::new("cg", Kind::Core, ["64 500", "100 350"], Some(1.3)),
    Program::new("redblack", Kind::Core, ["1000 500", "2000 300"], Some(1.6)),
    Program::new("nbody", Kind::Core, ["500 500", "1000 350"], Some(1.6)),
    Program::new("pagerank", Kind::Core, ["500000 40", "1000000 50"], Some(1.3)),
    Program::new("transpose", Kind::Core, ["1000 100", "2500 30"], Some(2.5)),
    Program::new("radix", Kind::Core, ["2000000 15", "8000000 9"], Some(3.0)),
    Program::new("tasks", Kind::Core, ["20000 3000", "25000 7000"], Some(1.6)),
    Program::new("wavefront", Kind::Core, ["3000 25", "6000 15"], Some(1.5)),
    Program::new("producer", Kind::Further, ["500000 200", "2000000 120"], Some(3.0)),
    Program::new("lu", Kind::Further, ["2200 32", "3200 32"], None),
    Program::new("multigrid", Kind::Further, ["1024 40", "2048 25"], None),
    Program::new("bfs", Kind::Further, ["500000 15", "2000000 7"], None),
    Program::new("shifting", Kind::Further, ["2000000 350", "8000000 150"], None),
    Program::new("heat", Kind::NumPy, ["500 600", "1500 120"], None),
    Program::new("kmeans", Kind::NumPy, ["20000 120", "200000 20"], None),
    Program::new("power", Kind::NumPy, ["1500 900", "4000 150"], None),
    Program::new("barrier", Kind::Collective, ["10000", "10000"], Some(1.5)),
    Program::new("allreduce", Kind::Collective, ["10000", "10000"], Some(1.5)),
];

pub struct Program {
    pub name: &'static str,
    pub kind: Kind,
    /// The command line at each size.
    arguments: [&'static str; 2],
    /// The highest ratio to MPI that is on target, over TCP.
    pub target: Option<f64>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    /// One of the C programs whose mean has a target of its own.
    Core,
    /// Another C program.
    Further,
    NumPy,
    /// One collective call in a loop, in C. It does no work, so it is left out of the means.
    Collective,
}

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Size {
    Small,
    Large,
}

impl Program {
    const fn new(
        name: &'static str,
        kind: Kind,
        arguments: [&'static str; 2],
        target: Option<f64>,
    ) -> Self {
        Self { name, kind, arguments, target }
    }

    pub fn arguments(&self, size: Size) -> &'static str {
        self.arguments[size as usize]
    }
}

impl Size {
    pub const ALL: [Self; 2] = [Self::Small, Self::Large];
}

impl fmt::Display for Size {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(match self {
            Self::Small => "small",
            Self::Large => "large",
        })
    }
}
