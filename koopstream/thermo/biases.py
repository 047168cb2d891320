"""The bias of each ensemble, in kT, as a function of what is stored for a frame."""

from dataclasses import dataclass

import numpy as np

from ..base.storable import stored
from ..engine.basis.states import signature
from ..engine.batch import lacks_energies

FEW = 32  # ensembles, among which it does not pay to look for those that matter to some frames
_NEGLIGIBLE = 40.0  # a share below exp(−that) is lost in rounding


class Biases:
    may_be_infinite = False  # whether +∞ in the frames is a bias, which forbids a frame, and so no gap
    units_to_check = "the unit of the energies, which must be kT"
    entries_to_check = "the ensemble that is given for those runs, and its column"

    def __len__(self) -> int:
        raise NotImplementedError

    def __call__(self, frames: np.ndarray, ensembles: np.ndarray) -> np.ndarray:
        """Return a new C-ordered array of float64, (frames, ensembles)."""
        raise NotImplementedError

    def _most_log_shares(self, frames: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        """Return an upper bound on the logarithm of each ensemble's share of any of these frames."""
        raise NotImplementedError

    def reach(self, frames: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        """Mark the ensembles that may have a share of any of these frames, which is as exp(offset − bias)."""
        is_sampled = offsets > -np.inf
        if np.count_nonzero(is_sampled) <= FEW:
            return is_sampled
        with np.errstate(invalid="ignore"):  # walls may leave no bound
            return is_sampled & ~(self._most_log_shares(frames, offsets) < -_NEGLIGIBLE)

    @property
    def role_of_energies(self) -> str | None:
        """For `Batch.screen`."""
        return "data" if self.may_be_infinite else None

    def is_known(self, frames: np.ndarray) -> np.ndarray:
        return ~lacks_energies(frames) if self.may_be_infinite else np.isfinite(frames).all(axis=1)

    def name(self, ensemble: int) -> str:
        return f"ensemble {ensemble}"

    def adjacent(self) -> list[tuple[int, int]]:
        """Return the pairs that were laid out side by side, where that is known."""
        return []

    def description(self) -> dict[str, str]:
        periods = self.periods_of_inputs()
        return {"period": ", ".join(f"{each:.5g}" if each else "none" for each in periods)} if periods.any() else {}

    def periods_of_inputs(self) -> np.ndarray:
        """Return the period of each coordinate, with 0 for none. Energies are no coordinates."""
        return np.zeros(0)

    def identity(self) -> str:
        return f"a table of {len(self)}"


@stored("tabled_biases")
@dataclass(frozen=True, eq=False)
class Tabled(Biases):
    n: int
    may_be_infinite = True

    def __len__(self) -> int:
        return self.n

    def __call__(self, frames: np.ndarray, ensembles: np.ndarray) -> np.ndarray:
        return frames.take(ensembles, axis=1).astype(float, copy=False)

    def _most_log_shares(self, frames: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        """Against the likeliest ensemble of one frame, since whole energies differ far more between frames."""
        likeliest = np.nan_to_num(offsets - frames[0], nan=-np.inf).argmax()
        gaps = np.subtract(frames, frames[:, [likeliest]], dtype=float)
        return offsets - offsets[likeliest] - gaps.min(axis=0)


def _wrapped(offsets: np.ndarray, period: float) -> np.ndarray:
    return offsets - period * np.rint(offsets / period) if period else offsets


@stored("harmonic_biases")
@dataclass(frozen=True, eq=False)
class Harmonic(Biases):
    centres: np.ndarray  # (windows, coordinates)
    springs: np.ndarray  # in kT
    periods: np.ndarray  # 0 for a coordinate that has none
    units_to_check = "the units of kT, the springs and the centres, the period of an angle, and the factor ½ of a bias"
    entries_to_check = "the centre, the spring and the file of each, and the period of an angle"

    def __len__(self) -> int:
        return len(self.centres)

    def __call__(self, frames: np.ndarray, ensembles: np.ndarray) -> np.ndarray:
        from koopstream_kernels.jit import frozen
        from koopstream_kernels.mixtures import harmonic

        centres, springs = (frozen(table.take(ensembles, axis=0).T) for table in (self.centres, self.springs))
        return harmonic(frozen(frames, float), centres, springs, frozen(self.periods))

    def _most_log_shares(self, frames: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        """From the least and the most bias in the box around the frames."""
        least, most = np.zeros((2, len(self)))
        for values, centres, springs, period in zip(
            frames.T, self.centres.T, self.springs.T, self.periods, strict=True
        ):
            steps = _wrapped(np.subtract(values, values[0], dtype=float), period)
            low, high = steps.min(), steps.max()
            to_middle, radius = np.abs(_wrapped(centres - values[0] - (low + high) / 2, period)), (high - low) / 2
            least += springs / 2 * np.maximum(to_middle - radius, 0) ** 2
            most += springs / 2 * (to_middle + radius) ** 2
        return offsets - least - (offsets - most).max()

    def name(self, ensemble: int) -> str:
        place = ", ".join(f"{value:g}" for value in self.centres[ensemble])
        return f"window {ensemble} " + (f"(at {place})" if self.springs[ensemble].any() else "(no bias)")

    def adjacent(self) -> list[tuple[int, int]]:
        """On one coordinate. The last and the first are, if the windows go all the way round."""
        biased, period = np.flatnonzero(self.springs[:, 0]), self.periods[0]
        if self.centres.shape[1] > 1 or len(biased) < 3:
            return []
        centres = self.centres[biased, 0] % period if period else self.centres[biased, 0]
        order = biased[np.argsort(centres, kind="stable")].tolist()
        gaps = np.diff(np.sort(centres), append=centres.min() + (period or np.inf))
        is_open = (gaps == gaps.max()) & (gaps > 2.5 * np.median(gaps))
        return [(order[place], order[(place + 1) % len(order)]) for place in np.flatnonzero(~is_open)]

    def periods_of_inputs(self) -> np.ndarray:
        return self.periods

    def identity(self) -> str:
        return f"windows ({signature(self.centres, self.springs, self.periods)})"


@stored("thermal_biases")
@dataclass(frozen=True, eq=False)
class Thermal(Biases):
    kT: np.ndarray
    target: float
    units_to_check = "kT, which must be in the unit of the energy and not in kelvins"
    entries_to_check = "the kT and the file of each"

    def __len__(self) -> int:
        return len(self.kT)

    def __call__(self, frames: np.ndarray, ensembles: np.ndarray) -> np.ndarray:
        return frames * (1 / self.kT[ensembles] - 1 / self.target)

    def _most_log_shares(self, frames: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        """Against any one ensemble, that is linear in the energy, and so largest at an end."""
        logs = offsets - self(np.array([[frames.min()], [frames.max()]]), np.arange(len(self)))
        return (logs - logs[:, [logs.sum(axis=0).argmax()]]).max(axis=0)

    def name(self, ensemble: int) -> str:
        return f"ensemble {ensemble} (kT = {self.kT[ensemble]:g})"

    def identity(self) -> str:
        return f"temperatures ({signature(self.kT, self.target)})"
