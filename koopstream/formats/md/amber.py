"""AMBER's convention for trajectories, which NetCDF files and mdtraj's HDF5 format share."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ...molecules.box import box_from_cell
from ...molecules.frames import Frames
from .reader import MdReader


def to_nm(attributes: Mapping[str, Any], default: str) -> np.float32:
    units = attributes.get("units", default)
    units = units.decode() if isinstance(units, bytes) else str(units)
    return np.float32(
        (0.1 if units.lower().startswith("ang") else 1.0) * np.ravel(attributes.get("scale_factor", 1))[0]
    )


class AmberReader(MdReader):
    scale: np.float32

    def _place(self, start: int, values: Mapping[str, np.ndarray], out: Frames) -> None:
        xyz = values["coordinates"].reshape(len(out), -1, 3)[:, self.atoms]
        # NetCDF fills what was never written with 9.97e36.
        if (unwritten := (xyz[:, -1, -1] > 1e36) & np.isfinite(xyz[:, -1, -1])).any():
            raise self._damaged(start + int(unwritten.argmax()))
        out.xyz[:] = xyz * self.scale
        if "cell_lengths" in values and "cell_angles" in values:
            out.box[:] = box_from_cell(values["cell_lengths"] * self.scale, values["cell_angles"])
        if self.has_time:
            out.time[:] = values["time"].ravel()
