"""Real umbrella windows on a torsion, beside `gmx wham` and the exact surface. It needs `gmx` on the PATH.

    python -m benchmarks.torsion FOLDER

Four atoms in a chain have only bonded forces, so the free energy of their torsion is its potential.
"""

import subprocess
import sys
from pathlib import Path

import numpy as np

KELVIN, SPRING, BINS = 300, 200, 72  # the spring is in kJ/mol/rad²
KT = 0.0083144626 * KELVIN
CENTRES = range(-170, 180, 20)
TOPOLOGY = """[ defaults ]
1 2 no
[ atomtypes ]
C 14 0 A 0 0
[ moleculetype ]
chain 3
[ atoms ]
1 C 1 BUT C1 1
2 C 1 BUT C2 2
3 C 1 BUT C3 3
4 C 1 BUT C4 4
[ bonds ]
1 2 1 0.153 100000
2 3 1 0.153 100000
3 4 1 0.153 100000
[ angles ]
1 2 3 1 111 500
2 3 4 1 111 500
[ dihedrals ]
1 2 3 4 9 0 6 3
1 2 3 4 9 30 4 1
[ system ]
chain
[ molecules ]
chain 1
"""
SETTINGS = """integrator = sd
dt = 0.002
nsteps = 60000
nstlist = 1000
verlet-buffer-tolerance = -1
nstcalcenergy = 1000
comm-mode = none
tc-grps = System
tau-t = 0.1
ref-t = {kelvin}
ld-seed = {seed}
pull = yes
pull-ngroups = 4
pull-group1-name = C1
pull-group2-name = C2
pull-group3-name = C3
pull-group4-name = C4
pull-coord1-geometry = dihedral
pull-coord1-groups = 1 2 2 3 3 4
pull-coord1-init = {centre}
pull-coord1-k = {spring}
pull-nstxout = 10
pull-nstfout = 0
"""


def potential(degrees: np.ndarray) -> np.ndarray:
    return 6 * np.cos(np.radians(3 * degrees)) + 4 * np.cos(np.radians(degrees - 30))


def _structure(degrees: float) -> str:
    along, across, turn = 0.055, 0.143, np.radians(degrees)
    last = (across * np.cos(turn), across * np.sin(turn), 0.153 + along)
    places = 1.5 + np.array([(across, 0, -along), (0, 0, 0), (0, 0, 0.153), last])
    atoms = [f"    1BUT     C{n}{n:5d}{x:8.3f}{y:8.3f}{z:8.3f}\n" for n, (x, y, z) in enumerate(places, 1)]
    return f"chain\n4\n{''.join(atoms)}3 3 3\n"


def _run(folder: Path, *command: object) -> None:
    subprocess.run(list(map(str, command)), cwd=folder, check=True, capture_output=True)


def simulate(folder: Path) -> None:
    folder.mkdir(parents=True)
    (folder / "topol.top").write_text(TOPOLOGY)
    (folder / "index.ndx").write_text("[ System ]\n1 2 3 4\n" + "".join(f"[ C{n} ]\n{n}\n" for n in range(1, 5)))
    for k, centre in enumerate(CENTRES):
        (folder / f"{k}.gro").write_text(_structure(centre))
        (folder / f"{k}.mdp").write_text(SETTINGS.format(kelvin=KELVIN, seed=k, centre=centre, spring=SPRING))
        _run(folder, *f"gmx grompp -f {k}.mdp -c {k}.gro -n index.ndx -o {k}.tpr -po {k}.out.mdp".split())
        _run(folder, *f"gmx mdrun -nt 1 -deffnm run{k} -s {k}.tpr -px pullx{k}.xvg".split())
    (folder / "tpr.dat").write_text("".join(f"{k}.tpr\n" for k in range(len(CENTRES))))
    (folder / "pullx.dat").write_text("".join(f"pullx{k}.xvg\n" for k in range(len(CENTRES))))
    for bins in (BINS, 10 * BINS):
        options = f"-temp {KELVIN} -b 0 -cycl -min -180 -max 180 -bins {bins} -o wham{bins}.xvg -hist hist{bins}.xvg"
        _run(folder, *f"gmx wham -it tpr.dat -ix pullx.dat {options}".split())
    spring = SPRING * (np.pi / 180) ** 2
    (folder / "windows.txt").write_text("".join(f"pullx{k}.xvg {c} {spring}\n" for k, c in enumerate(CENTRES)))


def _in_bins(energies: np.ndarray) -> np.ndarray:
    return -KT * np.log(np.exp(-energies / KT).reshape(BINS, -1).mean(axis=1))


def compare(folder: Path) -> None:
    _run(folder, sys.executable, "-m", *f"koopstream ensembles windows.txt --kT {KT} --bins {BINS} -o out".split())
    ours, low, high, shares = np.loadtxt(folder / "out/free_energy.csv", delimiter=",", skiprows=1).T[1:5]
    exact = _in_bins(potential(-180 + (np.arange(100 * BINS) + 0.5) * 3.6 / BINS))
    surfaces = {"koopstream": ours, "exact": exact}
    for bins in (BINS, 10 * BINS):
        surfaces[f"gmx wham, {bins} bins"] = _in_bins(np.loadtxt(folder / f"wham{bins}.xvg", comments=["#", "@"])[:, 1])
    for name, values in surfaces.items():
        for reference in ("koopstream", "exact"):
            gaps = (gaps := values - surfaces[reference]) - gaps.mean()
            print(f"{name} less {reference}: rms {gaps.std():.3f}, at most {np.abs(gaps).max():.3f} kJ/mol")
    exact = exact + KT * np.log(np.exp(-exact / KT).sum() * shares.max())
    held = np.count_nonzero((low < exact) & (exact < high))
    print(f"The surface spans {np.ptp(exact):.1f} kJ/mol, and {held} of {BINS} intervals hold it.")


if __name__ == "__main__":
    if not (place := Path(sys.argv[1])).exists():
        simulate(place)
    compare(place)
