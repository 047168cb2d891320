"""The estimators as scikit-learn transformers.

X is one trajectory as an array, a list of such, or anything else that `koopstream.open` takes. To
cross-validate, pass a list: a splitter then deals out whole trajectories, where it would cut an array
and join the pieces across the gap.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from ..base.errors import InputError
from ..data.opening.inputs import DataLike
from ..data.trajectories import Trajectories
from ..engine.model import Model, real_modes
from ..engine.whitening import EPSILON
from ..kinetics.scores import gmrq, vamp_score
from ..linear.accumulate import accumulate
from ..linear.koopman import koopman
from ..linear.moments import Moments, moments_settings
from ..linear.pca import pca
from ..linear.reversible import ivac, reversible_koopman, tica
from ..linear.sparse import sparse_tica
from ..linear.vamp import vamp
from ..markov.count import count
from ..markov.counts import Counts
from ..markov.msm import msm


class _Transformer(TransformerMixin, BaseEstimator):
    """After fitting, `moments_` holds the sums and `model_` the koopstream model."""

    lag: int
    dim: int | None
    scaling: str | None
    _model: Model | None

    def _sums(self, X: DataLike, mergeable: bool = False) -> Any:
        """Return the moments of X, or for `MSM` the counts. `mergeable` asks for sums that add to others."""
        return accumulate(X, self.lag, symmetric=True)

    def _estimate(self, moments: Any) -> Model:
        raise NotImplementedError

    def _keep(self, moments: Any) -> Self:
        self.moments_ = moments
        self.n_features_in_ = moments.n_features
        self._model = None
        return self

    def fit(self, X: DataLike, y: None = None) -> Self:
        """Sum the data and estimate the model, forgetting any earlier fit. The sums are kept as `moments_`.

        Parameters
        ----------
        X
            One trajectory as a (frames, features) array, a list of such, or anything else that `open` takes.
        y
            Ignored.

        Returns
        -------
        Self
            This transformer.
        """
        self._keep(self._sums(X))
        self._model = self._estimate(self.moments_)
        return self

    def partial_fit(self, X: DataLike, y: None = None) -> Self:
        """Add more trajectories. No pair joins them to the earlier ones.

        Parameters
        ----------
        X
            As for `fit`.
        y
            Ignored.

        Returns
        -------
        Self
            This transformer.
        """
        moments = self._sums(X, mergeable=True)
        if hasattr(self, "moments_"):
            moments = self.moments_ + moments
        return self._keep(moments)

    @property
    def model_(self) -> Model:
        """The fitted koopstream `Model`."""
        check_is_fitted(self)
        if self._model is None:  # solved when it is needed, and not after every part
            self._model = self._estimate(self.moments_)
        return self._model

    @property
    def eigenvalues_(self) -> np.ndarray:
        """The model's eigenvalues, (modes,)."""
        return self.model_.eigenvalues

    @property
    def timescales_(self) -> np.ndarray:
        """The model's timescales, (modes,): in frames, unless the data was opened with a `dt`. NaN if withheld."""
        return self.model_.timescales

    def transform(self, X: DataLike) -> Any:
        """Project onto the modes.

        Parameters
        ----------
        X
            As for `fit`.

        Returns
        -------
        (frames, modes) ndarray, a list of such, or Trajectories
            An array for an array, a list for a list of arrays, and lazy data for files or `Trajectories`.
        """
        projected = self.model_.transform(X, self.dim, self.scaling)
        if not isinstance(projected, Trajectories):
            return projected
        if isinstance(X, Trajectories) or projected.source.paths():
            return projected  # what came lazy, or from files, stays lazy
        arrays = projected.load()
        if len(arrays) > 1:
            return arrays
        is_list_of_arrays = isinstance(X, list | tuple) and hasattr(X[0], "shape")  # and not a list of frames
        return arrays if is_list_of_arrays else arrays[0]

    def score(self, X: DataLike, y: None = None) -> float:
        """Score the fitted modes on other data.

        Parameters
        ----------
        X
            As for `fit`.
        y
            Ignored.

        Returns
        -------
        float
            The GMRQ. Higher is better.
        """
        return gmrq(self.model_, self._sums(X), self.dim)

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """Name the modes.

        Parameters
        ----------
        input_features
            Ignored.

        Returns
        -------
        (modes,) ndarray of str
            Such as "tica0" and "tica1".
        """
        prefix = type(self).__name__.lower()
        n_modes = real_modes(self.model_, self.dim).shape[1]
        return np.array([f"{prefix}{mode}" for mode in range(n_modes)], object)


class TICA(_Transformer):
    """`koopstream.tica` as a scikit-learn transformer.

    To cross-validate this or any of the transformers, give `GridSearchCV` a list of trajectories. It then deals out
    whole ones, where it would cut an array and join the pieces across the gap.

    Parameters
    ----------
    lag : int
        In frames.
    dim : int
        The number of modes; by default, all.
    scaling : {None, "kinetic", "commute"}
        As for `Model.transform`.
    epsilon, shrinkage
        As for `koopstream.tica`.

    Examples
    --------
    >>> import koopstream as ks
    >>> runs = ks.systems.three_wells().simulate(4, 500, seed=0)
    >>> [modes.shape for modes in ks.interop.TICA(lag=2, dim=1).fit_transform(runs)]
    [(501, 1), (501, 1), (501, 1), (501, 1)]
    """

    def __init__(
        self,
        lag: int = 1,
        dim: int | None = None,
        *,
        scaling: str | None = None,
        epsilon: float = EPSILON,
        shrinkage: float | str | None = None,
    ) -> None:
        self.lag = lag
        self.dim = dim
        self.scaling = scaling
        self.epsilon = epsilon
        self.shrinkage = shrinkage

    def _estimate(self, moments: Moments) -> Model:
        return tica(moments, dim=self.dim, epsilon=self.epsilon, shrinkage=self.shrinkage)


class ReversibleKoopman(TICA):
    """`koopstream.reversible_koopman` as a scikit-learn transformer.

    `partial_fit` keeps third moments, and so takes at most 128 features. It cannot follow `fit`.

    Parameters
    ----------
    lag : int
        In frames.
    dim : int
        The number of modes; by default, all.
    scaling : {None, "kinetic", "commute"}
        As for `Model.transform`.
    epsilon, shrinkage
        As for `koopstream.tica`.
    """

    def _sums(self, X: DataLike, mergeable: bool = False) -> Moments:
        if mergeable and hasattr(self, "moments_") and moments_settings(self.moments_).reweight is True:
            raise InputError("partial_fit cannot follow fit, whose weights are final. Use partial_fit for every part.")
        return accumulate(X, self.lag, reweight="one-pass" if mergeable else True)

    def _estimate(self, moments: Moments) -> Model:
        return reversible_koopman(moments, dim=self.dim, epsilon=self.epsilon, shrinkage=self.shrinkage)


class PCA(_Transformer):
    """`koopstream.pca` as a scikit-learn transformer. Its `eigenvalues_` are the variances.

    Parameters
    ----------
    dim : int
        The number of components; by default, all.
    """

    lag, scaling = 1, None

    def __init__(self, dim: int | None = None) -> None:
        self.dim = dim

    def _estimate(self, moments: Moments) -> Model:
        return pca(moments, dim=self.dim)

    def score(self, X: DataLike, y: None = None) -> float:
        """Score the fitted components on other data.

        Parameters
        ----------
        X
            As for `fit`.
        y
            Ignored.

        Returns
        -------
        float
            The share of its variance that they hold.
        """
        covariance, components = self._sums(X)[self.lag].cov_00, self.model_.eigenvectors
        return float(np.trace(components.T @ covariance @ components) / np.trace(covariance))


class IVAC(_Transformer):
    """`koopstream.ivac` as a scikit-learn transformer.

    Parameters
    ----------
    lags : list of int
        The window, in frames.
    dim : int
        The number of modes; by default, all.
    scaling : {None, "kinetic", "commute"}
        As for `Model.transform`.
    epsilon, shrinkage
        As for `koopstream.tica`.
    """

    def __init__(
        self,
        lags: Sequence[int] = (1, 2, 3),
        dim: int | None = None,
        *,
        scaling: str | None = None,
        epsilon: float = EPSILON,
        shrinkage: float | str | None = None,
    ) -> None:
        self.lags = lags
        self.dim = dim
        self.scaling = scaling
        self.epsilon = epsilon
        self.shrinkage = shrinkage

    def _sums(self, X: DataLike, mergeable: bool = False) -> Moments:
        return accumulate(X, self.lags, symmetric=True)

    def _estimate(self, moments: Moments) -> Model:
        return ivac(moments, dim=self.dim, epsilon=self.epsilon, shrinkage=self.shrinkage)


class Koopman(_Transformer):
    """`koopstream.koopman` as a scikit-learn transformer.

    Parameters
    ----------
    lag : int
        In frames.
    dim : int
        The number of modes; by default, all.
    scaling : {None, "kinetic", "commute"}
        As for `Model.transform`.
    epsilon : float
        As for `koopstream.koopman`.
    """

    def __init__(
        self, lag: int = 1, dim: int | None = None, *, scaling: str | None = None, epsilon: float = EPSILON
    ) -> None:
        self.lag = lag
        self.dim = dim
        self.scaling = scaling
        self.epsilon = epsilon

    def _sums(self, X: DataLike, mergeable: bool = False) -> Moments:
        return accumulate(X, self.lag)

    def _estimate(self, moments: Moments) -> Model:
        return koopman(moments, dim=self.dim, epsilon=self.epsilon)


class VAMP(Koopman):
    """`koopstream.vamp` as a scikit-learn transformer.

    Parameters
    ----------
    lag : int
        In frames.
    dim : int
        The number of modes; by default, all.
    scaling : {None, "kinetic", "commute"}
        As for `Model.transform`.
    epsilon : float
        As for `koopstream.vamp`.
    """

    def _estimate(self, moments: Moments) -> Model:
        return vamp(moments, dim=self.dim, epsilon=self.epsilon)

    def score(self, X: DataLike, y: None = None) -> float:
        """Score the fitted modes on other data.

        Parameters
        ----------
        X
            As for `fit`.
        y
            Ignored.

        Returns
        -------
        float
            The VAMP-2 score. Higher is better.
        """
        return vamp_score(self.model_, self._sums(X), self.dim)


class SparseTICA(_Transformer):
    """`koopstream.sparse_tica` as a scikit-learn transformer.

    Parameters
    ----------
    lag : int
        In frames.
    dim : int
        The number of modes.
    rho : float
        The penalty on each feature used. It applies unless `n_nonzero` is given.
    n_nonzero : int
        The number of features in a mode.
    scaling : {None, "kinetic", "commute"}
        As for `Model.transform`.
    shrinkage, standardize
        As for `koopstream.sparse_tica`.
    """

    dim: int

    def __init__(
        self,
        lag: int = 1,
        dim: int = 1,
        *,
        rho: float = 1e-3,
        n_nonzero: int | None = None,
        scaling: str | None = None,
        shrinkage: float | str | None = "auto",
        standardize: bool = False,
    ) -> None:
        self.lag = lag
        self.dim = dim
        self.rho = rho
        self.n_nonzero = n_nonzero
        self.scaling = scaling
        self.shrinkage = shrinkage
        self.standardize = standardize

    def _estimate(self, moments: Moments) -> Model:
        rho = self.rho if self.n_nonzero is None else None
        return sparse_tica(
            moments,
            rho=rho,
            n_nonzero=self.n_nonzero,
            dim=self.dim,
            shrinkage=self.shrinkage,
            standardize=self.standardize,
        )


class MSM(_Transformer):
    """`koopstream.msm` as a scikit-learn transformer. Its data is trajectories of labels.

    Parameters
    ----------
    lag : int
        In frames.
    dim, method
        As for `koopstream.msm`.
    scaling : {None, "kinetic", "commute"}
        As for `Model.transform`.
    """

    def __init__(
        self, lag: int = 1, dim: int | None = None, *, scaling: str | None = None, method: str = "reversible"
    ) -> None:
        self.lag = lag
        self.dim = dim
        self.scaling = scaling
        self.method = method

    def _sums(self, X: DataLike, mergeable: bool = False) -> Counts:
        return count(X, None, self.lag)

    def _estimate(self, moments: Counts) -> Model:
        return msm(moments, dim=self.dim, method=self.method)
