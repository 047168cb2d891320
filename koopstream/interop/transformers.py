"""The estimators as scikit-learn transformers.

X is one trajectory as an array, a list of such, or anything else that `koopstream.open` takes. To
cross-validate, pass a list: a splitter then deals out whole trajectories, where it would cut an array
and join the pieces across the gap.
"""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from ..base.errors import InputError
from ..data.trajectories import Trajectories, source_of
from ..models.koopman import koopman
from ..models.model import Model, real_modes
from ..models.msm import msm
from ..models.reversible import ivac, reversible_koopman, tica
from ..models.sparse import sparse_tica
from ..models.vamp import vamp
from ..moments.result import settings_of
from ..moments.whitening import EPSILON
from ..passes.accumulate import accumulate
from ..passes.count import count
from ..selection.scores import gmrq, vamp_score


class _Transformer(TransformerMixin, BaseEstimator):
    """After fitting, `moments_` holds the sums and `model_` the koopstream model."""

    lag: Any
    dim: Any
    scaling: str | None
    _model: Model | None

    def _sums(self, X: Any, mergeable: bool = False) -> Any:
        return accumulate(X, self.lag, symmetric=True)

    def _estimate(self, moments: Any) -> Model:
        raise NotImplementedError

    def _keep(self, moments: Any) -> Self:
        self.moments_, self.n_features_in_ = moments, moments.n_features
        self._model = None
        return self

    def fit(self, X: Any, y: None = None) -> Self:
        self._keep(self._sums(X))
        self._model = self._estimate(self.moments_)
        return self

    def partial_fit(self, X: Any, y: None = None) -> Self:
        """Add more trajectories. No pair joins them to the earlier ones."""
        moments = self._sums(X, mergeable=True)
        return self._keep(self.moments_ + moments if hasattr(self, "moments_") else moments)

    @property
    def model_(self) -> Model:
        check_is_fitted(self)
        if self._model is None:  # solved when it is needed, and not after every part
            self._model = self._estimate(self.moments_)
        return self._model

    @property
    def eigenvalues_(self) -> np.ndarray:
        return self.model_.eigenvalues

    @property
    def timescales_(self) -> np.ndarray:
        return self.model_.timescales

    def transform(self, X: Any) -> Any:
        """Return an array for an array, a list for a list of arrays, and lazy `Trajectories` for files."""
        projected = self.model_.transform(X, self.dim, self.scaling)
        if not isinstance(projected, Trajectories) or isinstance(X, Trajectories) or source_of(projected).paths():
            return projected
        arrays = projected.load()
        return arrays if len(arrays) > 1 or (isinstance(X, list | tuple) and hasattr(X[0], "shape")) else arrays[0]

    def score(self, X: Any, y: None = None) -> float:
        """Return the GMRQ of the fitted modes on X."""
        return gmrq(self.model_, self._sums(X), self.dim)

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        return np.array(
            [f"{type(self).__name__.lower()}{mode}" for mode in range(real_modes(self.model_, self.dim).shape[1])],
            object,
        )


class TICA(_Transformer):
    """`koopstream.tica`; `scaling` is as for `Model.transform`."""

    def __init__(
        self,
        lag: int = 1,
        dim: int | None = None,
        *,
        scaling: str | None = None,
        epsilon: float = EPSILON,
        shrinkage: float | str | None = None,
    ) -> None:
        self.lag, self.dim, self.scaling, self.epsilon, self.shrinkage = lag, dim, scaling, epsilon, shrinkage

    def _estimate(self, moments: Any) -> Model:
        return tica(moments, dim=self.dim, epsilon=self.epsilon, shrinkage=self.shrinkage)


class ReversibleKoopman(TICA):
    """`koopstream.reversible_koopman`. `partial_fit` keeps third moments, and so takes at most 128 features."""

    def _sums(self, X: Any, mergeable: bool = False) -> Any:
        if mergeable and hasattr(self, "moments_") and settings_of(self.moments_).reweight is True:
            raise InputError("partial_fit cannot follow fit, whose weights are final. Use partial_fit for every part.")
        return accumulate(X, self.lag, reweight="one-pass" if mergeable else True)

    def _estimate(self, moments: Any) -> Model:
        return reversible_koopman(moments, dim=self.dim, epsilon=self.epsilon, shrinkage=self.shrinkage)


class IVAC(_Transformer):
    """`koopstream.ivac`, over the window `lags`."""

    def __init__(
        self,
        lags: Sequence[int] = (1, 2, 3),
        dim: int | None = None,
        *,
        scaling: str | None = None,
        epsilon: float = EPSILON,
        shrinkage: float | str | None = None,
    ) -> None:
        self.lags, self.dim, self.scaling, self.epsilon, self.shrinkage = lags, dim, scaling, epsilon, shrinkage

    def _sums(self, X: Any, mergeable: bool = False) -> Any:
        return accumulate(X, self.lags, symmetric=True)

    def _estimate(self, moments: Any) -> Model:
        return ivac(moments, dim=self.dim, epsilon=self.epsilon, shrinkage=self.shrinkage)


class Koopman(_Transformer):
    """`koopstream.koopman`."""

    def __init__(
        self, lag: int = 1, dim: int | None = None, *, scaling: str | None = None, epsilon: float = EPSILON
    ) -> None:
        self.lag, self.dim, self.scaling, self.epsilon = lag, dim, scaling, epsilon

    def _sums(self, X: Any, mergeable: bool = False) -> Any:
        return accumulate(X, self.lag)

    def _estimate(self, moments: Any) -> Model:
        return koopman(moments, dim=self.dim, epsilon=self.epsilon)


class VAMP(Koopman):
    """`koopstream.vamp`."""

    def _estimate(self, moments: Any) -> Model:
        return vamp(moments, dim=self.dim, epsilon=self.epsilon)

    def score(self, X: Any, y: None = None) -> float:
        """Return the VAMP-2 score of the fitted modes on X."""
        return vamp_score(self.model_, self._sums(X), self.dim)


class SparseTICA(_Transformer):
    """`koopstream.sparse_tica`; `rho` applies unless `n_nonzero` is given."""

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
        self.lag, self.dim, self.rho, self.n_nonzero = lag, dim, rho, n_nonzero
        self.scaling, self.shrinkage, self.standardize = scaling, shrinkage, standardize

    def _estimate(self, moments: Any) -> Model:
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
    """`koopstream.msm`, of trajectories of labels."""

    def __init__(
        self, lag: int = 1, dim: int | None = None, *, scaling: str | None = None, method: str = "reversible"
    ) -> None:
        self.lag, self.dim, self.scaling, self.method = lag, dim, scaling, method

    def _sums(self, X: Any, mergeable: bool = False) -> Any:
        return count(X, None, self.lag)

    def _estimate(self, moments: Any) -> Model:
        return msm(moments, dim=self.dim, method=self.method)
