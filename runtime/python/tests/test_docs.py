"""The example, and the programs in the docs."""

import re
import shutil
import sys

import numpy as np
import pytest
from conftest import ROOT


def programs(page):
    return re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


@pytest.mark.parametrize("scenario", ["lost", "power"])
def test_the_example_passes_a_drill(jobs, scenario):
    example = ROOT / "examples/python/heat.py"
    output = jobs.command(
        "drill", scenario, "-n3", "--seed=4", "--", sys.executable, example, "512", "1000"
    )
    assert output.endswith("drills passed: 1, failed: 0\n")


@pytest.mark.parametrize("page", ["README.md", "docs/python.md"])
def test_the_programs_in_the_docs_run(jobs, page):
    assert programs(page)
    for program in programs(page):
        assert jobs.run(program, "-n 3", prelude="")


def test_the_programs_on_the_standing_store_run(jobs, store):
    outputs = [
        jobs.run(program, "--dir store" + ("" if "job" in program else " --ranks 1"), prelude="")
        for program in programs("docs/standing-store.md")
    ]
    assert sum(map(float, outputs[1].split())) == 333_000 + 2 * 333_000
    assert store.map("counter").get(dtype="i8") == 1


def test_the_program_on_a_tuple_space_runs(jobs, store):
    (program,) = programs("docs/tuple-space.md")
    assert jobs.run(program, "--dir store --ranks 1", prelude="") == "285\n"


def test_the_program_for_mpi_and_for_pagemesh_give_the_same_result(jobs):
    mpirun = shutil.which("mpirun.openmpi")
    assert mpirun, "install Open MPI"
    with_mpi, with_pagemesh = programs("docs/from-mpi.md")
    (jobs.folder / "mpi.py").write_text(with_mpi)
    flags = (
        "--allow-run-as-root --oversubscribe -n 4 --mca btl self,vader --mca oob_tcp_if_include lo"
    )
    jobs.finish(jobs.start_command(mpirun, *flags.split(), sys.executable, "mpi.py"))
    expected = np.load(jobs.folder / "heat.npy")
    (jobs.folder / "heat.npy").unlink()
    jobs.run(with_pagemesh, "-n 4", prelude="")
    assert expected[300:].any()
    assert (np.load(jobs.folder / "heat.npy") == expected).all()
