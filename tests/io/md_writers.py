"""MD files with the options that mdtraj never writes."""

import struct

import h5py
import numpy as np
from scipy.io import netcdf_file


def dcd(path, xyz, cells=None, version=24, order="<", mark="i", title_lines=1, claimed_lines=None, steps=(0, 0)):
    def record(body, claimed=None):
        size = struct.pack(order + mark, claimed or len(body))
        return size + body + size

    control = np.zeros(20, order + "i4")
    control[[0, 1, 2, 10, 19]] = len(xyz), *steps, cells is not None, version
    title = struct.pack(order + "i", title_lines) + b" " * 80 * title_lines
    parts = [record(b"CORD" + control.tobytes()), record(title, claimed_lines and 4 + 80 * claimed_lines)]
    parts.append(record(struct.pack(order + "i", xyz.shape[1])))
    for index, frame in enumerate(10 * xyz):
        parts += [] if cells is None else [record(np.array(cells[index], order + "f8").tobytes())]
        parts += [record(frame[:, axis].astype(order + "f4").tobytes()) for axis in range(3)]
    path.write_bytes(b"".join(parts))
    return path


def netcdf(path, run, n_frames=None, restart=False, **changes):
    """`changes` gives a variable (units, what one of those is in the usual unit, scale factor)."""
    usual = {
        "coordinates": (10 * run.xyz, ("atom", "spatial"), "angstrom"),
        "cell_lengths": (10 * run.unitcell_lengths, ("spatial",), "angstrom"),
        "cell_angles": (run.unitcell_angles, ("spatial",), "degree"),
        "time": (run.time, (), "picosecond"),
    }
    with netcdf_file(path, "w") as file:
        for name, size in (("frame", n_frames), ("atom", run.n_atoms), ("spatial", 3)):
            file.createDimension(name, size)
        for key, (values, axes, unit) in usual.items():
            variable = file.createVariable(key, "d", axes if restart else ("frame", *axes))
            variable.units, size, variable.scale_factor = changes.get(key, (unit, 1, 1.0))
            variable[... if restart else slice(None)] = (
                (values[0] if restart else values) / size / variable.scale_factor
            )
    return path


def h5md(path, run, unit="nm", size=1, edges="each", fixed_interval=False, shuffled=False, **layout):
    steps = 10 * np.arange(len(run))
    with h5py.File(path, "w") as file:
        file.create_group("h5md")
        group = file.create_group("particles/atoms")
        order = np.tile(np.arange(run.n_atoms), (len(run), 1))
        if shuffled:
            order = np.random.default_rng(0).permuted(order, axis=1)
            group["id/step"], group["id/value"] = steps, order + 100
        xyz = np.take_along_axis(run.xyz, order[:, :, None], axis=1)
        group.create_dataset("position/value", data=xyz / size, **layout).attrs["unit"] = unit
        group["position/step"], group["position/time"] = steps, 2000 if fixed_interval else 1000 * run.time
        group["position/time"].attrs["unit"] = "fs"
        if edges == "each":
            group["box/edges/step"], group["box/edges/value"] = steps, run.unitcell_vectors / size
        else:
            group["box/edges"] = run.unitcell_vectors[0] / size
        group["box"].attrs["boundary"] = ["periodic"] * 3
    return path


def prmtop(path, topology, beta=None):
    def section(flag, form, width, values):
        per_line = 80 // width
        lines = ["".join(values[first : first + per_line]) for first in range(0, max(len(values), 1), per_line)]
        return [f"%FLAG {flag}", f"%FORMAT({form})", *lines]

    def integers(flag, values):
        return section(flag, "10I8", 8, [f"{value:8d}" for value in values])

    lines = ["%VERSION  VERSION_STAMP = V0001.000", *integers("POINTERS", [topology.n_atoms] + [0] * 30)]
    lines += section("ATOM_NAME", "20a4", 4, [atom.name.ljust(4) for atom in topology.atoms])
    lines += section("RESIDUE_LABEL", "20a4", 4, [residue.name.ljust(4) for residue in topology.residues])
    lines += integers("RESIDUE_POINTER", [residue.atom(0).index + 1 for residue in topology.residues])
    lines += integers("BONDS_INC_HYDROGEN", [])
    lines += integers("BONDS_WITHOUT_HYDROGEN", [n for a, b in topology.bonds for n in (3 * a.index, 3 * b.index, 1)])
    lines += section("BOX_DIMENSIONS", "5E16.8", 16, [f"{value:16.8E}" for value in (beta, 1, 1, 1)]) if beta else []
    path.write_text("\n".join(lines) + "\n")
    return path


def pdb_model(run, frame, first_serial=1):
    lines = []
    for atom, position in zip(run.topology.atoms, 10 * run.xyz[frame], strict=True):
        label = f"ATOM{first_serial + atom.index:7d}  {atom.name:3} {atom.residue.name:3} A{atom.residue.resSeq:4d}"
        lines.append(label.ljust(30) + "".join(f"{value:8.3f}" for value in position))
    return [f"MODEL {frame + 1:8d}", *lines, "ENDMDL"]
