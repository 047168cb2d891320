"""`Moments`: what `koopstream.accumulate` returns."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..base.errors import InputError, warn
from ..io.columns import find_columns
from .pairs import PairMoments
from .result import Result
from .terms import LazyTerms, Terms
from .whitening import Regression, whiten


class Moments(Result):
    """Means and covariances at each lag: `moments[lag]`. Add two to merge them.

    Its terms are "pairs", "equilibrium" after a second pass, "third" for one-pass reweighting, and
    "basis": the pairs of all features, where third moments outlive a selection.
    """

    _kind = "moments"
    _estimated = ("equilibrium",)

    @property
    def symmetric(self) -> bool:
        return bool(self._settings["symmetric"] or self._is_equilibrium)

    @property
    def _is_equilibrium(self) -> bool:
        return "view" in self._settings

    def __getitem__(self, lag: int | None) -> PairMoments:
        if self._is_equilibrium:
            return self._one_pass(lag) if self._settings["reweight"] == "one-pass" else self._term("equilibrium", lag)
        pairs = self._term("pairs", lag)
        return pairs.symmetrised() if self.symmetric else pairs

    def _nothing(self, group: str) -> PairMoments:
        vector, matrix = np.zeros(self.n_features), np.zeros((self.n_features,) * 2)
        plain = group != "equilibrium" and (self._settings["reweight"] or not self._settings["symmetric"])
        return PairMoments(0, 0.0, 0.0, 0.0, 0, vector, vector, vector, matrix, matrix, matrix if plain else None)

    def __iter__(self) -> Any:
        return iter(self.lags)

    def _plain(self, lag: int | None, purpose: str) -> PairMoments:
        if self._is_equilibrium or (pairs := self._term("pairs", lag)).symmetric:
            cure = "Pass the moments themselves" if self._is_equilibrium else "Accumulate with symmetric=False"
            raise InputError(
                f"{purpose} needs plain moments, and these are symmetrised, which hides the direction of time. {cure}."
            )
        return pairs

    @property
    def equilibrium(self) -> "Moments":
        """The symmetrised moments under the Koopman weights of each lag."""
        if not self._settings["reweight"]:
            raise InputError("These moments were not reweighted. Accumulate with reweight=True.")
        return self._with_settings(self._record, self._terms, view="equilibrium")

    def _with_settings(self, record: Any, terms: Terms, **settings: Any) -> "Moments":
        identity = replace(record.identity, settings={**self._settings, **settings})
        return self._like(replace(record, identity=identity), terms)

    def _one_pass(self, lag: int | None) -> PairMoments:
        plain = self._term("basis" if "selected" in self._settings else "pairs", lag)
        regression = Regression.of(plain)
        slope = regression.stationary(self._lag(lag))
        size = plain.effective_size / (1 + slope @ slope)
        pairs, rounding = self._term("third", lag).weighted(plain.mean_0, regression.whitening.matrix @ slope, size)
        # Rounding in the contraction is magnified by the whitening that follows.
        if (error := rounding / whiten(pairs.cov_00, pairs.varying()).smallest) > 1e-6:
            warn(
                f"At lag {self._lag(lag)} the features are so ill-conditioned that reweight='one-pass' loses accuracy: "
                f"eigenvalues may be off by {min(error, 1):.0e}. Use reweight=True, or fewer features."
            )
        return pairs

    def select(self, columns: Any) -> "Moments":
        """Keep some features, by name, pattern or number. Reweighted moments keep the weights of the full basis."""
        chosen = find_columns(columns, self.feature_names)
        keep_basis = self._settings["reweight"] == "one-pass" and "selected" not in self._settings

        def narrow(terms: Terms, remember: bool) -> Terms:
            def make(key: str) -> Any:
                group, _, lag = key.partition("/")
                if group == "basis":
                    return terms[f"pairs/{lag}" if keep_basis else key]
                return terms[key].select(chosen) if hasattr(terms[key], "select") else terms[key]

            return LazyTerms([*terms, *(f"basis/{lag}" for lag in self.lags if keep_basis and terms)], make, remember)

        record, total = self._record, narrow(self._terms, True)
        names = tuple(np.array(self.feature_names, object)[chosen])
        folds = tuple(narrow(fold, False) for fold in record.folds) if len(record.folds) > 1 else (total,)
        record = replace(
            record,
            identity=replace(record.identity, feature_names=names),
            folds=folds,
            total=total if len(folds) > 1 else None,
        )
        original = np.array(self._settings.get("selected", range(self.n_features)))
        return self._with_settings(record, total, selected=tuple(original[chosen].tolist()))

    def _title(self) -> str:
        return "Equilibrium moments" if self._is_equilibrium else "Moments"


def require_moments(moments: Any, purpose: str) -> Moments:
    if not isinstance(moments, Moments):
        raise InputError(
            f"{purpose} takes the moments from koopstream.accumulate or koopstream.load; got {type(moments).__name__}."
        )
    return moments
