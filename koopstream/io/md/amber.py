"""AMBER's convention for trajectories, which NetCDF files and mdtraj's HDF5 format share."""

from collections.abc import Mapping

import numpy as np

from ...base.errors import InputError
from ...molecules.frames import Frames, box_from_cell
from .reader import MdReader
from .units import known_factor, text_of, unit_factor

QUANTITIES = {"coordinates": "length", "cell_lengths": "length", "cell_angles": "angle", "time": "time"}
_UNWRITTEN = 1e36  # NetCDF fills what was never written with 9.97e36


class AmberReader(MdReader):
    def _take_units(self, attributes: Mapping[str, Mapping[str, object]], length_unit: str) -> None:
        """Note each variable's factor, from its `units` and `scale_factor`. `length_unit` is the file's default."""
        length_unit = text_of(attributes["coordinates"].get("units", length_unit))
        defaults = {"length": length_unit, "angle": "degree", "time": "picosecond"}
        self.factors: dict[str, np.float32] = {}
        for key, own in attributes.items():
            owner, quantity = f"{self.name}: {key}", QUANTITIES[key]
            scale = np.ravel(np.asarray(own.get("scale_factor", 1)))
            if scale.dtype.kind not in "fiu" or len(scale) != 1 or np.any(np.asarray(own.get("add_offset", 0)) != 0):
                raise InputError(f"{owner} has a scale_factor or add_offset that AMBER's convention lacks. Rewrite it.")
            unit = text_of(own.get("units", "")) or defaults[quantity]
            if key == "time" and known_factor(quantity, unit) is None:
                continue  # a reduced unit, say: the frames are good, and dt must be given
            self.factors[key] = np.float32(unit_factor(quantity, unit, owner) * scale[0])
        self.has_time = "time" in self.factors

    def _place(self, start: int, values: Mapping[str, np.ndarray], out: Frames) -> None:
        xyz = values["coordinates"].reshape(len(out), -1, 3)[:, self.atoms]
        if (unwritten := (xyz[:, -1, -1] > _UNWRITTEN) & np.isfinite(xyz[:, -1, -1])).any():
            raise self._damaged(start + int(unwritten.argmax()))
        out.xyz[:] = xyz * self.factors["coordinates"]
        if "cell_lengths" in values:
            lengths = values["cell_lengths"].reshape(-1, 3)
            lengths = np.where(lengths > _UNWRITTEN, 0, lengths) * self.factors["cell_lengths"]
            if "cell_angles" not in values:
                raise InputError(f"{self.name} has cell_lengths and no cell_angles, so its box is unknown. Add them.")
            out.box[:] = box_from_cell(lengths, values["cell_angles"].reshape(-1, 3) * self.factors["cell_angles"])
        if self.has_time:
            out.time[:] = values["time"].ravel() * self.factors["time"]
