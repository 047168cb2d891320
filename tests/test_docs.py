"""The examples of the manual run, page by page, on data made here."""

import inspect
import re
import runpy
import subprocess
import sys
from pathlib import Path

import matplotlib
import numpy as np
import pytest
import zarr
from mdcath_files import write_mdcath
from peptides import peptide
from twins import quietly, slow_process

import koopstream as ks
from koopstream.cli import main
from synthetic.ensemble import biased_runs, write_ensemble

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# The tutorial has data and a test of its own.
WITH_EXAMPLES = [page for page in PAGES if "koopstream as ks" in page.read_text() and page.name != "tutorial.md"]
printed_by = runpy.run_path(ROOT / "scripts" / "run_tutorial.py")["printed_by"]
BLOCK = re.compile(r"(<!-- not run -->\n)?```(python|sh)\n(.*?)```", re.DOTALL)
# Runs each job at once, where the queue would run it later.
SBATCH = """sbatch() {
    tasks=0
    while :; do case $1 in
        --wrap) sh -c "$2" >&2; return;;
        --array=0-*) tasks=$(seq 0 "${1#--array=0-}"); shift;;
        --*) shift;;
        *) break;;
    esac; done
    for task in $tasks; do SLURM_ARRAY_TASK_ID=$task sh "$@" >&2 || return; done
}
"""


@pytest.fixture
def project(tmp_path, monkeypatch):
    """A folder like the one that the manual assumes."""
    monkeypatch.chdir(tmp_path)
    matplotlib.use("Agg")
    for index in range(4):
        Path(f"run{index}").mkdir()
        run = peptide(100, seed=index)
        run = run[np.repeat(np.arange(100), 8)]  # frames that last, so that there are slow modes
        run.time = 2.0 * np.arange(len(run))
        run.save(f"run{index}/md.xtc")
    run[0].save("system.pdb")
    angles = slow_process([8000], 2)[0]
    angles = (angles - angles.mean(axis=0)) / angles.std(axis=0)
    table = np.column_stack([0.5 * np.arange(len(angles)), angles, np.cos(angles[:, 0])])
    np.savetxt("COLVAR", table, header="! FIELDS time phi psi metad.bias", comments="#")


def lay_out_projects():
    """Add what the page on projects assumes."""
    for clone in range(2):
        for part in range(3):
            (folder := Path(f"PROJ/RUN0/CLONE{clone}/results{part}")).mkdir(parents=True)
            peptide(61, seed=clone)[20 * part : 20 * part + 21].save(folder / "positions.xtc")
    wild, mutant = peptide(200), peptide(200, seed=1)
    mutant = mutant.atom_slice(mutant.topology.select("not (resSeq 2 and name CG CD CE NZ)"))
    mutant.topology.residue(1).name = "ALA"
    for name, run in (("wt", wild), ("K2A", mutant)):
        Path(name).mkdir()
        run.save(f"{name}/run0.xtc"), run[0].save(f"{name}.pdb")
    np.savez("theirs.npz", positions0=10 * wild.xyz, forces0=wild.xyz)
    write_mdcath("mdcath_dataset_1abcA00.h5")


def lay_out_windows():
    centres, wiggles = np.linspace(-1, 1, 5), np.random.default_rng(0).normal(0, np.sqrt(2.494 / 50), (5, 500))
    for index, x in enumerate(centres[:, None] + wiggles):
        np.savetxt(f"window{index}.colvar", np.c_[np.arange(500), x], header="! FIELDS time x", comments="#")
    Path("windows.txt").write_text("".join(f"window{index}.colvar {x} 50\n" for index, x in enumerate(centres)))


def commands_submitted(code):
    """Return the commands that the queue would run, in order."""
    Path("bin").mkdir()
    Path("bin/koopstream").write_text("""#!/bin/sh\n{ printf koopstream; printf " '%s'" "$@"; echo; } >> submitted""")
    Path("bin/koopstream").chmod(0o755)
    subprocess.run(["sh", "-ec", f'PATH="$PWD/bin:$PATH"\n{SBATCH}{code}'], check=True)
    return Path("submitted").read_text()


def test_the_command_is_installed():
    command = Path(sys.executable).with_name("koopstream")
    assert ks.__version__ in subprocess.check_output([command, "--version"], text=True)


@pytest.mark.parametrize("page", WITH_EXAMPLES, ids=lambda page: page.name)
def test_examples_run(page, project):
    names = {}
    if page.name in ("projects.md", "study.md"):
        lay_out_projects()
    if page.name == "README.md":
        zarr.create_array("features.zarr", data=slow_process([8000], 3)[0])
    if page.name == "ensembles.md":
        lay_out_windows()
    if page.name == "api.md":  # its runs have no bias
        np.savetxt("COLVAR", np.loadtxt("COLVAR")[:, :3], header="! FIELDS time phi psi", comments="#")
    if page.name == "weights.md":
        write_ensemble("west.h5", 60, steps=5)
        runs = biased_runs(1, 3000, height=4.5)
        table = np.column_stack([runs.positions[0], runs.bias[0], runs.path_weights[0]])
        np.savetxt("biased.csv", table, delimiter=",", header="x,bias,logw", comments="")
    for skipped, language, code in BLOCK.findall(page.read_text()):
        if skipped or "pip install" in code:
            continue
        if code.startswith("#!"):
            Path("shard.sh").write_text(code)
        else:
            with quietly():
                printed_by(language, commands_submitted(code) if "sbatch " in code else code, names)
    assert "ks" in names
    if page.name == "jobs.md":
        with quietly():
            whole = ks.accumulate(names["data"], [1, 2, 5], reweight=True)
        np.testing.assert_allclose(ks.load("weighted.h5").equilibrium[5].cov_0t, whole.equilibrium[5].cov_0t, atol=1e-8)


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text()):
            assert (page.parent / target).exists(), (page.name, target)


def test_the_reference_has_every_public_name_and_command_and_no_machinery():
    script = runpy.run_path(ROOT / "scripts" / "reference.py")
    pages = script["pages"]()
    for module in script["PUBLIC"].MODULES:
        shown = re.findall(r"^::: .*\.(\w+)$", pages[module.__name__.replace("koopstream", "ks")], re.MULTILINE)
        assert set(shown) == {name for name in module.__all__ if not inspect.ismodule(getattr(module, name))}
    assert re.findall(r"## koopstream (\w+)", pages["commands"]) == list(main.commands)
    assert not re.search('"(bind|restricted|evaluate)"', "".join(pages.values()))


def test_the_list_of_formats_is_the_codes():
    script = runpy.run_path(ROOT / "scripts" / "write_formats.py")
    assert script["updated_page"]() == script["PAGE"].read_text(), "run python scripts/write_formats.py"
