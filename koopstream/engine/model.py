"""A linear model: slow modes, their timescales and what follows from them, and the checks that estimators share."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from ..base.errors import InputError, listing, warn
from ..base.estimates import Estimate, Estimates, Withholding
from ..base.facts import NO_FACTS, Doubt, Facts, refuse_under
from ..base.options import check_choice, check_integer
from ..base.storable import stored
from ..data.functions import as_frames
from ..data.opening.inputs import DataLike
from .basis.function import Affine
from .doubts import PAIRS_FOR_A_DIRECTION, TOO_FEW_PAIRS, doubt_of_motion, doubts_of_sampling
from .store import codec
from .store.record import missing_shards
from .store.result import Result
from .whitening import Whitening

PCA = "pca"  # the method whose eigenvalues are variances
_DIGITS = 6  # the eigenvalue of a slow mode is close to 1
_INDEFINITE = "negative weights make the covariance indefinite"
_COLUMNS_AS_ONE = 8  # a product with fewer takes as long, since it waits for memory
_JSON_KEYS = {  # by quantity
    "timescale": "timescales",
    "eigenvalue": "eigenvalues",
    "variance": "eigenvalues",
    "eigenvalue_imag": "eigenvalues_imag",
    "population": "stationary",
    "observed": "observed",
    "dense_timescale": "dense_timescales",
}


@stored("propagator")
@dataclass(frozen=True, eq=False)
class Propagator:
    """The Koopman matrix in the whitened basis z = (x − origin) @ whitening, where x ≈ origin + colouring @ z."""

    origin: np.ndarray
    whitening: np.ndarray
    colouring: np.ndarray
    operator: np.ndarray  # its diagonal, where the basis is that of the modes
    drift: np.ndarray

    def matrix(self) -> np.ndarray:
        """Return K, with the constant function last."""
        operator = np.diag(self.operator) if self.operator.ndim == 1 else self.operator
        return np.block([[operator, np.zeros((len(operator), 1))], [self.drift, 1.0]])

    def applied(self, vectors: np.ndarray, steps: int, transposed: bool = False) -> np.ndarray:
        """Return K to the power `steps` times a vector or columns. The power is formed only if that is quicker."""
        steps = check_integer("steps", steps, 0)
        if self.operator.ndim == 1 and not self.drift.any():
            return (vectors.T * np.append(self.operator, 1.0) ** steps).T
        matrix = self.matrix().T if transposed else self.matrix()
        if steps * max(vectors[0].size, _COLUMNS_AS_ONE) > len(matrix) * steps.bit_length():
            return np.linalg.matrix_power(matrix, steps) @ vectors
        for _ in range(steps):
            vectors = matrix @ vectors
        return vectors


class _OnFirstUse:
    """A field that may be given as a function, which is called when the field is first read.

    A propagator holds every mode, and so costs several times as much as a model with a few.
    """

    def __get__(self, model: Model | None, owner: type | None = None) -> Propagator | None:
        if model is None:
            return None  # the default
        held = vars(model)["propagator"]
        if callable(held):
            held = vars(model)["propagator"] = held()
        return held

    def __set__(self, model: Model, value: Propagator | Callable[[], Propagator] | None) -> None:
        vars(model)["propagator"] = value


def implied(eigenvalues: np.ndarray, lag: float, reversible: bool) -> np.ndarray:
    """Return −lag / ln|λ|: infinite for |λ| ≥ 1, and NaN for a reversible model's λ ≤ 0."""
    size = np.abs(eigenvalues)
    with np.errstate(divide="ignore"):
        times = np.where(size < 1 - 1e-14, -lag / np.log(size), np.inf)
    return np.where(eigenvalues.real > 0, times, np.nan) if reversible else times


@stored("model")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Model(Withholding, codec.Saveable):
    """Slow modes at one lag, as the estimators return them. The constant function is left out.

    Models from `tica`, `koopman`, `reversible_koopman` and `msm` also predict: see `propagate`, `propagate_density`
    and `correlation`. Models with shrinkage cannot predict. Nor can models of runs whose dynamics are distorted, as by
    a bias; those keep their modes, but their timescales are withheld.

    Attributes
    ----------
    method : str
        The estimator, such as "tica".
    lag : int
        In frames after the stride.
    eigenvalues : ndarray of shape (modes,)
        Largest first: by signed value for a reversible model; otherwise by modulus, and complex if any is.
    timescales : ndarray of shape (modes,)
        −lag / ln|λ|, in `unit`. It is NaN where it is withheld (see `doubts`), and for a reversible model's λ ≤ 0.
    eigenvectors : ndarray of shape (features, modes)
        They act on `x - mean` and give modes of unit variance. Those of `pca` have length 1.
    mean : ndarray of shape (features,)
        The point about which the modes are taken.
    rank : int
        The number of independent directions among the features.
    feature_names : tuple of str
        The features that the model takes.
    time_step : float
        The time of a lag of 1, in `unit`.
    unit : str
        The unit of the data's `dt`, or "units of dt" if it has none. Without a `dt` it is "frames", as stored.
    reversible : bool
        Whether the model has detailed balance.
    reweighted : bool
        Whether it was fitted under the Koopman weights.
    shrinkage : float
        The shrinkage that was used, from 0 to 1.
    warnings : tuple of str
        Those given during the fit.
    propagator : object or None
        What `koopman_matrix` and the predictions of a linear model are made from.
    later_vectors : ndarray of shape (features, modes), or None
        VAMP's right singular functions, which act on `x - later_mean`.
    later_mean : ndarray of shape (features,), or None
        VAMP's mean of the later frames.
    window : tuple of int
        The lags of IVAC; empty for other models.

    Examples
    --------
    >>> import numpy as np
    >>> import koopstream as ks
    >>> data = ks.open(ks.systems.double_well().simulate(20, 2000), dt=0.002)
    >>> basis = data.map(ks.basis.Gaussians(np.linspace(0.2, 1.8, 6), 0.3))
    >>> model = ks.tica(ks.accumulate(basis, lags=10), dim=2)
    >>> model.eigenvectors.shape, model.transform(basis, dim=1)[0].shape
    ((6, 2), (2001, 1))
    """

    method: str
    lag: int
    eigenvalues: np.ndarray
    timescales: np.ndarray
    eigenvectors: np.ndarray
    mean: np.ndarray
    rank: int
    feature_names: tuple[str, ...]
    time_step: float
    unit: str
    reversible: bool
    reweighted: bool = False
    shrinkage: float = 0.0
    warnings: tuple[str, ...] = ()
    propagator: _OnFirstUse = _OnFirstUse()
    later_vectors: np.ndarray | None = None
    later_mean: np.ndarray | None = None
    window: tuple[int, ...] = ()
    _facts: Facts = NO_FACTS
    _doubts: tuple[Doubt | None, ...] = ()
    _doubt_of_motion: Doubt | None = None

    @classmethod
    def _from_stored(cls, **fields: Any) -> Self:
        model = cls(**fields)
        is_unjudged = not model._fit and model.facts.doubts  # earlier versions saved these times, with a warning
        return model.without_motion(model.facts.doubts[0]) if is_unjudged else model

    def _changed(self, change: Callable[[Self], Self]) -> Self:
        """`replace` reads every field, which would make a propagator that is still put off."""
        return replace(change(replace(self, propagator=None)), propagator=vars(self)["propagator"])

    def withholding(self, **quoted: Any) -> Self:
        return self._changed(lambda model: Withholding.withholding(model, **quoted))

    @property
    def fitted(self) -> Self:
        """The same model with nothing withheld, for looking into a doubt. Do not quote its numbers."""
        return self._changed(lambda model: replace(model, **self._fit, _fit={})) if self._fit else self

    @property
    def doubts(self) -> tuple[Doubt | None, ...]:
        """For each timescale, None, or else why it is withheld. `fitted` has what the fit gave."""
        return self._doubts or (None,) * len(self.timescales)

    def doubting(self, doubts: Sequence[Doubt | None]) -> Self:
        """Withhold the timescales that have a doubt. An earlier doubt stays."""
        both = tuple(earlier or doubt for earlier, doubt in zip(self.doubts, doubts, strict=True))
        return self.withholding(timescales=where_sound(self.timescales, both), _doubts=both) if any(both) else self

    def without_motion(self, doubt: Doubt) -> Self:
        """Withhold all that follows from how the runs moved."""
        return self.doubting([doubt] * len(self.timescales)).withholding(_doubt_of_motion=doubt)

    def check_motion(self, what: str) -> None:
        refuse_under(self._doubt_of_motion, what)

    @property
    def facts(self) -> Facts:
        return self._facts

    @property
    def is_indefinite(self) -> bool:
        """Whether the fit dropped directions for negative weights. Its warning is what a saved model keeps of that."""
        return any(_INDEFINITE in warning for warning in self.warnings)

    @property
    def _n_features(self) -> int:
        return len(self.feature_names)

    def scales(self, scaling: str | None, dim: int) -> np.ndarray:
        values = self.eigenvalues[:dim]
        if self.window:  # the eigenvalues at its first lag that its timescales imply
            values = np.nan_to_num(np.exp(-self.lag * self.time_step / self.fitted.timescales[:dim]))
        if check_choice("scaling", scaling, (None, "kinetic", "commute")) is None:
            return np.ones(dim)
        if self.method == PCA:
            raise InputError("Principal components have no timescales to scale by. Leave scaling out.")
        if scaling == "kinetic":
            return np.where(values.imag == 0, values.real, np.abs(values))
        times = 1 + implied(values, self.lag, reversible=False)
        if not np.isfinite(times).all():
            raise InputError(
                "scaling='commute' needs finite timescales, and an eigenvalue is at or above 1. Use scaling='kinetic'."
            )
        # Timescales below the lag are damped (Noé, Banisch and Clementi 2016).
        return np.sqrt(times * np.maximum(np.tanh(np.pi * (times - self.lag) / self.lag + 1), 0) / 4)

    def projection(self, dim: int | None = None, scaling: str | None = None) -> Affine:
        modes = real_modes(self, dim)
        names = tuple(f"mode {index + 1}" for index in range(modes.shape[1]))
        return Affine(self.mean, modes * self.scales(scaling, len(names)), 0.0, self.feature_names, names)

    def transform(self, data: DataLike, dim: int | None = None, scaling: str | None = None) -> Any:
        """Project frames onto the modes.

        Parameters
        ----------
        data : ndarray of shape (frames, features), or anything that `open` takes
            Frames with the model's features.
        dim : int, optional
            The number of modes; by default, all of the model's. A complex pair gives its real and imaginary parts.
        scaling : {None, "kinetic", "commute"}
            Leave each mode at unit variance, or scale it by its eigenvalue, or by the root of its timescale.

        Returns
        -------
        ndarray of shape (frames, dim), or Trajectories
            An array for an array, and a lazy view for other data.
        """
        return self.projection(dim, scaling)(data)

    @property
    def _propagator(self) -> Propagator:
        if self.propagator is None:
            raise InputError(
                f"This {self.method} model does not propagate. Use koopman, reversible_koopman or tica, without "
                "shrinkage."
            )
        return self.propagator

    @property
    def koopman_matrix(self) -> np.ndarray:
        """The Koopman matrix in the whitened basis, of shape (rank + 1, rank + 1), with the constant function last."""
        return self._propagator.matrix()

    def _coefficients(self, observable: ArrayLike | None) -> np.ndarray:
        coefficients = np.eye(len(self.mean)) if observable is None else np.asarray(observable, float)
        if coefficients.shape[:1] != self.mean.shape or coefficients.ndim > 2:
            raise InputError(
                f"An observable is {len(self.mean)} coefficients of the features, or columns of such; got shape "
                f"{coefficients.shape}."
            )
        return coefficients

    def propagate(self, observable: ArrayLike | None = None, steps: int = 1) -> Affine:
        """Predict the mean of an observable some lags after a given frame.

        Parameters
        ----------
        observable : array_like of shape (features,) or (features, k), optional
            Coefficients of the features; by default, each feature.
        steps : int
            The number of lags.

        Returns
        -------
        function of frames
            x ↦ E[x(t + steps · lag) @ observable | x(t) = x].
        """
        self.check_motion("prediction")
        p, coefficients = self._propagator, self._coefficients(observable)
        moved = p.applied(np.concatenate([p.colouring.T @ coefficients, 0 * coefficients[:1]]), steps)
        names = self.feature_names if observable is None else tuple(f"observable {k}" for k in range(moved[0].size))
        return Affine(
            p.origin, p.whitening @ moved[:-1], p.origin @ coefficients + moved[-1], self.feature_names, names
        )

    def propagate_density(self, start: np.ndarray, steps: int = 1) -> Affine:
        """Predict the density of an ensemble some lags after it starts.

        Parameters
        ----------
        start : ndarray of shape (frames, features)
            The frames at which it starts.
        steps : int
            The number of lags.

        Returns
        -------
        function of frames
            A weight relative to the distribution that made the model. That is the earlier frames of the pairs for
            `koopman`, and the equilibrium for the reversible models.
        """
        self.check_motion("prediction")
        p = self._propagator
        now = (as_frames(start, len(self.mean), "propagate_density") - p.origin).mean(axis=0) @ p.whitening
        later = p.applied(np.r_[now, 1.0], steps, transposed=True)[:-1]
        return Affine(p.origin, p.whitening @ later, 1.0, self.feature_names, ("density",))

    def correlation(self, first: ArrayLike, second: ArrayLike | None = None, steps: ArrayLike = 1) -> np.ndarray:
        """Predict the equilibrium E[(x(t) @ first) (x(t + steps · lag) @ second)], with a reversible model.

        Parameters
        ----------
        first, second : array_like of shape (features,) or (features, k)
            Coefficients of the features. `second` is `first` unless given.
        steps : int or list of int
            The numbers of lags.

        Returns
        -------
        ndarray of shape (steps,) or (steps, k, k)
            The correlations, not centred; without the first axis if `steps` is one number.
        """
        if not self.reversible:
            raise InputError(
                "Equilibrium correlations need a reversible model. Use reversible_koopman, or koopstream.correlation."
            )
        self.check_motion("prediction")
        p = self._propagator
        a, b = (self._coefficients(item) for item in (first, first if second is None else second))
        left, right = (np.concatenate([p.colouring.T @ c, [p.origin @ c]]) for c in (a, b))
        values = np.array([left.T @ p.applied(right, count) for count in np.ravel(steps)])
        return values if np.ndim(steps) else values[0]

    @property
    def estimates(self) -> Estimates:
        if self.method == PCA:
            return by_mode("variance", self.eigenvalues)
        return Estimates(
            doubted(by_mode("timescale", self.fitted.timescales, self.unit), self.doubts),
            by_mode("eigenvalue", self.eigenvalues.real),
            by_mode("eigenvalue_imag", self.eigenvalues.imag) if np.iscomplexobj(self.eigenvalues) else (),
        )

    def summary(self) -> dict[str, Any]:
        """Complex eigenvalues come as two lists."""
        estimates = self.estimates
        summary = {key: getattr(self, key) for key in ("method", "lag", "rank", "unit", "warnings")}
        summary |= {key: estimates.arrays(name)[0] for name, key in _JSON_KEYS.items() if estimates.only(name)}
        return {"timescales": np.full(len(self.eigenvalues), np.nan), **summary, "estimates": estimates.as_json()}

    def _title(self) -> str:
        return f"Model ({self.method})"

    def description(self) -> dict[str, str]:
        def line_of(row: Estimate) -> str:
            name = "imaginary parts" if row.quantity == "eigenvalue_imag" else f"{row.quantity.replace('_', ' ')}s"
            return name + f" ({row.unit})" * bool(row.unit)

        facts = {} if self.method == PCA else {"lag": f"{self.lag} ({self.lag * self.time_step:g} {self.unit})"}
        facts["features"] = f"{self._n_features:,}, of rank {self.rank:,}"
        facts |= Estimates(
            row for row in self.estimates if row.quantity not in ("population", "observed")
        ).as_joined_lines(line_of)
        return facts | ({"warnings": " ".join(self.warnings)} if self.warnings else {})


def by_mode(quantity: str, values: np.ndarray, unit: str = "") -> Estimates:
    """Return a row for each mode, counted from 1."""
    return Estimates.of(quantity, values, unit=unit, axes=[range(1, len(values) + 1)], digits=_DIGITS)


def where_sound(timescales: np.ndarray, doubts: Sequence[Doubt | None]) -> np.ndarray:
    """Put NaN for each that has a doubt. The doubts are flat."""
    return np.where(np.reshape([doubt is None for doubt in doubts], timescales.shape), timescales, np.nan)


def doubted(fitted: Estimates, doubts: Sequence[Doubt | None]) -> Estimates:
    """Withhold the rows that have a doubt, or leave a lower bound where it allows one."""

    def quoted(row: Estimate, doubt: Doubt) -> Estimate:
        return row.withheld(doubt, low=np.fmin(row.value, row.low) if doubt.at_least else np.nan)

    return Estimates(quoted(row, doubt) if doubt else row for row, doubt in zip(fitted, doubts, strict=True))


def check_dim(dim: int | None, available: int, rank: int) -> int:
    if dim is not None and check_integer("dim", dim) > rank:
        raise InputError(
            f"dim={dim} is above the rank: the features have only {rank} independent directions. Use at most "
            f"dim={rank}."
        )
    if dim is not None and dim > available:
        raise InputError(f"dim={dim}, but the model was fitted with {available} modes. Fit it with a larger dim.")
    return available if dim is None else int(dim)


def real_modes(model: Model, dim: int | None, vectors: np.ndarray | None = None) -> np.ndarray:
    """Return the first modes as (features, modes); a complex pair as the real and imaginary parts of its first."""
    dim = check_dim(dim, len(model.eigenvalues), model.rank)
    vectors = (model.eigenvectors if vectors is None else vectors)[:, :dim]
    return np.where(model.eigenvalues[:dim].imag < 0, -vectors.imag, vectors.real)


def check_shards(moments: Result) -> None:
    if missing := missing_shards(moments.record.shards):
        warn(f"The shards {listing(missing)} are not in these moments, so the model sees only part of the data.")


def fields_of_store(moments: Result, lag: int) -> dict[str, Any]:
    """Return the fields that a model takes over from the sums that it was fitted to."""
    check_shards(moments)
    return {
        "lag": lag,
        "feature_names": tuple(moments.feature_names),
        "time_step": moments.time_step,
        "unit": moments.time_unit,
        "_facts": moments.facts,
    }


def check_definite(whitening: Whitening, lag: int) -> None:
    if whitening.n_negative or whitening.most_negative:
        warn(
            f"At lag {lag} {_INDEFINITE}, so the directions whose variance is below "
            "the size of the most negative were dropped, as Wu et al. do. More data, a longer lag or fewer features "
            "can help."
        )


AnyModel = TypeVar("AnyModel", bound=Model)


def judged(model: AnyModel, moments: Result, n_pairs: int, n_directions: int | None = None) -> AnyModel:
    """Withhold the timescales of a linear model that are not the system's, or that the data cannot have measured.

    Its modes were chosen from `n_directions`, which is its rank unless given.
    """
    if doubt := doubt_of_motion(moments, max(model.window or [model.lag])):
        return model.without_motion(doubt)
    n_directions = n_directions or model.rank
    if moments.facts.seen_by_fit and (compression := moments.record.attachments.get("compression")):
        n_directions = max(n_directions, compression.widest_fit)
    if n_pairs < PAIRS_FOR_A_DIRECTION * n_directions and moments.resample is None:
        return model.doubting([TOO_FEW_PAIRS] * len(model.timescales))
    return model.doubting(doubts_of_sampling(model.timescales, moments, model.lag))
