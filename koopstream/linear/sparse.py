"""Sparse tICA: slow modes made of a few features."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..base.display import printable
from ..base.errors import InputError, collecting_warnings, counted, listing, warn
from ..base.estimates import Estimated, Estimates
from ..base.facts import Doubt
from ..base.machine import within_memory
from ..base.options import check_integer, check_number
from ..base.progress import progress_bar
from ..base.storable import stored
from ..engine.model import Model, by_mode, check_dim, doubted, fields_of_store, implied, judged
from ..engine.store.result import stored_lag
from ..engine.whitening import signs
from .moments import Moments, moments_settings, require_moments
from .sparse_solver import Ascent, SparseProblem

_SHOWN_TERMS = 8


@stored("sparse_model")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SparseModel(Model):
    """A `Model` whose unused loadings are exactly zero. Its eigenvalues are the modes' autocorrelations.

    Attributes
    ----------
    dense_timescales : ndarray of shape (modes,)
        Those of TICA at the same shrinkage, to compare with, in `unit`.
    rho : ndarray of shape (modes,)
        The penalty of each mode.
    deviations : ndarray of shape (features,)
        The standard deviation of each feature.
    standardize : bool
        Whether the penalty was on the features scaled to variance 1.
    """

    dense_timescales: np.ndarray
    rho: np.ndarray
    deviations: np.ndarray
    standardize: bool
    _dense_doubts: tuple[Doubt | None, ...] = ()

    @property
    def supports(self) -> list[np.ndarray]:
        """The numbers of the features that each mode uses: a list of arrays, each of shape (used,)."""
        return [np.flatnonzero(mode) for mode in self.eigenvectors.T]

    def formula(self, mode: int = 0, *, standardized: bool | None = None) -> str:
        """Write a mode as a sum of the features less their means.

        Parameters
        ----------
        mode : int
            Counted from 0.
        standardized : bool, optional
            Give the coefficients of the features over their deviations; by default, as the model was fitted.

        Returns
        -------
        str
            The eight terms that matter most, in that order, and the number of any others.
        """
        weighted = self.eigenvectors[:, mode] * self.deviations
        loadings = (
            weighted if (self.standardize if standardized is None else standardized) else self.eigenvectors[:, mode]
        )
        used = sorted(self.supports[mode], key=lambda feature: -abs(weighted[feature]))
        terms = [
            f"{'−' if loadings[i] < 0 else '+'} {abs(loadings[i]):.3g}·[{self.feature_names[i]}]"
            for i in used[:_SHOWN_TERMS]
        ]
        more = f" and {len(used) - _SHOWN_TERMS} smaller terms" if len(used) > _SHOWN_TERMS else ""
        return printable(" ".join(terms).removeprefix("+ ") + more)

    @property
    def estimates(self) -> Estimates:
        dense = by_mode("dense_timescale", self.dense_timescales, self.unit)
        return Estimates(super().estimates, doubted(dense, self._dense_doubts or [None] * len(dense)))

    def description(self) -> dict[str, str]:
        facts = super().description() | {f"mode {mode + 1}": self.formula(mode) for mode in range(len(self.rho))}
        units = (
            "standardised features (mean 0, variance 1)"
            if self.standardize
            else "the features in their own units, less their means"
        )
        return facts | {"loadings": f"act on {units}"}

    def summary(self) -> dict[str, Any]:
        modes = [
            {self.feature_names[i]: self.eigenvectors[i, mode] for i in support}
            for mode, support in enumerate(self.supports)
        ]
        return {**super().summary(), "rho": self.rho, "loadings": modes}


class _Fitter:
    def __init__(
        self, moments: Moments, lag: int | None, dim: int, shrinkage: float | str | None, standardize: bool
    ) -> None:
        self.moments, self.lag = moments, stored_lag(require_moments(moments, "sparse_tica"), lag)
        with collecting_warnings() as self.notes:
            self.pairs = moments[self.lag].symmetrised()
            self.problem = SparseProblem.of(self.pairs, self.lag, shrinkage, standardize)
        self.dim = check_dim(check_integer("dim", dim), self.problem.rank, self.problem.rank)
        self.standardize = standardize
        self.dense = self.problem.dense_modes(self.dim)

    def fit(self, find: Callable[[SparseProblem, np.ndarray, int], tuple[np.ndarray, float]]) -> SparseModel:
        """Find the modes one by one; `find(problem, dense start, mode)` returns a support and its penalty."""
        problem, modes, penalties = self.problem, [], []
        with collecting_warnings() as notes:
            for mode in range(self.dim):
                support, rho = find(problem, self.dense[:, 0] if mode == 0 else problem.dense_modes(1)[:, 0], mode)
                modes.append(self.dense[:, mode] if rho == 0 else problem.refit(support))
                penalties.append(rho)
                problem = problem.deflated(modes[-1]) if mode + 1 < self.dim else problem
            values, vectors = self.problem.judged(np.column_stack(modes))
            order, step = np.argsort(-values, kind="stable"), self.lag * self.moments.time_step
            timescales = implied(values[order], step, reversible=True)
            overlap = np.abs(np.triu(vectors.T @ self.pairs.cov_00 @ vectors, 1)).max() if self.dim > 1 else 0.0
            if overlap > 0.5:
                warn(
                    f"Two sparse modes have a correlation of {overlap:.2f}, so they may be one process. Use a "
                    "smaller dim, or allow more features."
                )
        model = SparseModel(
            method="sparse-tica",
            eigenvalues=values[order],
            timescales=timescales,
            eigenvectors=(vectors * signs(vectors))[:, order] + 0.0,
            mean=self.pairs.mean_0,
            rank=self.problem.rank,
            reversible=True,
            reweighted=moments_settings(self.moments).equilibrium,
            shrinkage=self.problem.shrinkage,
            warnings=(*self.notes, *notes),
            rho=np.array(penalties)[order],
            dense_timescales=implied(np.sort(self.problem.judged(self.dense)[0])[::-1], step, reversible=True),
            deviations=self.problem.deviations,
            standardize=bool(self.standardize),
            **fields_of_store(self.moments, self.lag),
        )
        dense = judged(replace(model, timescales=model.dense_timescales), self.moments, self.pairs.n_pairs)
        model = judged(model, self.moments, self.pairs.n_pairs, max(map(len, model.supports)))
        if not any(dense.doubts):
            return model
        return model.withholding(dense_timescales=dense.timescales, _dense_doubts=dense.doubts)


def _checked(ascent: Ascent, rho: float) -> np.ndarray:
    if ascent.residual:
        warn(
            f"Sparse tICA did not converge at rho={rho:g}; the residual is {ascent.residual:.1e}. More shrinkage "
            "can help."
        )
    return ascent.x


def _climb(
    problem: SparseProblem, start: np.ndarray, rho: float, mode: int, advance: Callable[[int], object]
) -> np.ndarray:
    if rho == 0 or (x := _checked(problem.ascend(start, rho, advance), rho)).any():
        return start if rho == 0 else x
    largest = next(
        (trial for trial in rho / 4.0 ** np.arange(1, 40) if problem.ascend(start, trial, advance).x.any()), 0.0
    )
    raise InputError(
        f"rho={rho:g} leaves no feature in mode {mode + 1}. Try rho from {largest / 1000:.1g} to {largest:.1g}, or "
        "n_nonzero=."
        if largest
        else f"Mode {mode + 1} has no positive autocorrelation. Use a smaller dim or a shorter lag."
    )


def _with_size(
    problem: SparseProblem, start: np.ndarray, size: int, advance: Callable[[int], object]
) -> tuple[np.ndarray, float]:
    """Raise the penalty, each time from the last solution that was too large, until `size` features are left."""
    if size >= np.count_nonzero(start):
        return np.flatnonzero(start), 0.0
    larger, low, high, rho = start, 0.0, np.inf, 1e-3 * max(float(start @ problem.lagged @ start), 1e-3)
    for _ in range(40):
        x = _checked(problem.ascend(larger, rho, advance), rho)
        if np.count_nonzero(x) == size:
            return np.flatnonzero(x), rho
        larger, low, high = (x, rho, high) if np.count_nonzero(x) > size else (larger, low, rho)
        if high < 1.1 * low:
            break
        rho = 2 * low if high == np.inf else high / 4 if low == 0 else float(np.sqrt(low * high))
    # Several features left at once, so those that matter least are dropped singly.
    return problem.pruned(np.flatnonzero(larger), size), rho


@within_memory()
def sparse_tica(
    moments: Moments,
    lag: int | None = None,
    *,
    rho: float | None = None,
    dim: int = 1,
    n_nonzero: int | Sequence[int] | None = None,
    shrinkage: float | str | None = "auto",
    standardize: bool = False,
    progress: bool | None = None,
) -> SparseModel:
    """Find slow modes that use few features (McGibbon, Husic and Pande 2017).

    Parameters
    ----------
    moments : Moments
        Pass `moments.equilibrium` for modes of the reweighted data.
    lag : int, optional
        A stored lag, in frames after the stride. It may be left out if there is only one.
    rho : float, optional
        The penalty on each feature used, typically 10⁻⁴ to 10⁻¹; 0 gives TICA.
    dim : int
        The number of modes.
    n_nonzero : int or list of int, optional
        In place of `rho`: the number of features in a mode, or one number for each mode.
    shrinkage : float, "auto" or None
        As for `tica`.
    standardize : bool
        Penalise and shrink the features scaled to variance 1, so that their units do not matter.
    progress : bool, optional
        Show the iterations; by default, on a terminal once a solve is long.

    Returns
    -------
    SparseModel
        A `Model` that also has `supports` and `formula`.

    Examples
    --------
    >>> import numpy as np
    >>> import koopstream as ks
    >>> frames = np.random.default_rng(0).normal(size=(2000, 5))
    >>> frames[:, 3] += 3 * np.sin(np.arange(2000) / 10)  # the one slow feature
    >>> ks.sparse_tica(ks.accumulate(frames, lags=1), n_nonzero=1).supports
    [array([3])]
    """
    if (rho is None) == (n_nonzero is None):
        raise InputError("Sparse tICA takes either a penalty, as rho=1e-3, or a count, as n_nonzero=4.")
    if n_nonzero is not None and np.size(n_nonzero) not in (1, dim):
        raise InputError(f"n_nonzero must be one number, or one for each of the {dim} modes.")
    penalty = None if rho is None else check_number("rho", rho, closed=True)
    sizes = (
        []
        if n_nonzero is None
        else [check_integer("n_nonzero", size) for size in np.broadcast_to(n_nonzero, check_integer("dim", dim))]
    )
    with progress_bar("Sparse tICA", None, progress, unit="steps") as advance:

        def find(problem: SparseProblem, start: np.ndarray, mode: int) -> tuple[np.ndarray, float]:
            if penalty is None:
                support, used = _with_size(problem, start, sizes[mode], advance)
                return (problem.better_or_same(support) if used else support), used
            return np.flatnonzero(_climb(problem, start, penalty, mode, advance)), penalty

        return _Fitter(moments, lag, dim, shrinkage, standardize).fit(find)


@dataclass(frozen=True, eq=False, repr=False)
class SparsePath(Estimated):
    """Sparse models at rising penalties. It ends before the first that leaves a mode no feature.

    Attributes
    ----------
    rho : ndarray of shape (penalties,)
        The penalties, in rising order.
    models : tuple of SparseModel
        The model at each.
    """

    rho: np.ndarray
    models: tuple[SparseModel, ...]

    @property
    def eigenvalues(self) -> np.ndarray:
        """The autocorrelation of each mode at each penalty, of shape (penalties, modes)."""
        return np.array([model.eigenvalues for model in self.models])

    @property
    def supports(self) -> list[list[np.ndarray]]:
        """The `supports` of each model: for each penalty and mode, an array of shape (used,)."""
        return [model.supports for model in self.models]

    @property
    def estimates(self) -> Estimates:
        return Estimates(
            replace(row, index=(rho, *row.index))
            for rho, model in zip(self.rho.tolist(), self.models, strict=True)
            for row in model.estimates.only("timescale", "eigenvalue")
        )

    def description(self) -> dict[str, str]:
        lines = {}
        for rho, model in zip(self.rho, self.models, strict=True):
            modes = zip(model.estimates.texts("eigenvalue"), model.supports, strict=True)
            lines[f"rho {rho:.3g}"] = listing(
                [f"{value} with {counted(len(used), 'feature')}" for value, used in modes]
            )
        return lines | self.estimates.doubt_lines()


@within_memory()
def sparse_tica_path(
    moments: Moments,
    lag: int | None = None,
    *,
    rho: Sequence[float] | None = None,
    dim: int = 1,
    shrinkage: float | str | None = "auto",
    standardize: bool = False,
    progress: bool | None = None,
) -> SparsePath:
    """Fit `sparse_tica` at rising penalties, each from the solution at the one before.

    Parameters
    ----------
    moments : Moments
        As for `sparse_tica`.
    lag : int, optional
        A stored lag, in frames after the stride. It may be left out if there is only one.
    rho : list of float, optional
        The penalties; by default, 17 from 10⁻⁵ to 10⁻¹.
    dim, shrinkage, standardize, progress : optional
        As for `sparse_tica`.

    Returns
    -------
    SparsePath
        The `models`, up to the first penalty that leaves a mode no feature.

    Examples
    --------
    >>> import numpy as np
    >>> import koopstream as ks
    >>> frames = np.random.default_rng(0).normal(size=(2000, 5))
    >>> frames[:, 3] += 3 * np.sin(np.arange(2000) / 10)  # the one slow feature
    >>> ks.sparse_tica_path(ks.accumulate(frames, lags=1), rho=[0, 1e-2]).supports
    [[array([0, 1, 2, 3, 4])], [array([3])]]
    """
    penalties = sorted(
        check_number("rho", value, closed=True)
        for value in (np.geomspace(1e-5, 0.1, 17) if rho is None else np.ravel(rho))
    )
    fitter, models, warm = _Fitter(moments, lag, dim, shrinkage, standardize), [], dict[int, np.ndarray]()
    with progress_bar("Sparse tICA", None, progress, unit="steps") as advance:
        for penalty in penalties:

            def find(
                problem: SparseProblem, start: np.ndarray, mode: int, penalty: float = penalty
            ) -> tuple[np.ndarray, float]:
                warm[mode] = _climb(problem, warm.get(mode, start), penalty, mode, advance)
                return np.flatnonzero(warm[mode]), penalty

            try:
                models.append(fitter.fit(find))
            except InputError:
                if not models:
                    raise
                break
    return SparsePath(np.array(penalties[: len(models)]), tuple(models))
