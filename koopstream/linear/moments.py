"""`Moments`: what `koopstream.accumulate` returns."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal, NamedTuple

import numpy as np

from ..base.errors import InputError
from ..data.columns import ColumnsLike, default_names, find_columns
from ..engine.doubts import samples_rare_events
from ..engine.pair_moments import PairMoments
from ..engine.store.record import Record, StoredSetting
from ..engine.store.result import Result, stored_lag
from ..engine.store.terms import LazyTerms, Terms
from ..engine.whitening import Regression, whiten

_MOST_ERROR = 1e-4  # the bound on what rounding does to an eigenvalue after one pass


class MomentsSettings(NamedTuple):
    symmetric: bool
    reweight: bool | Literal["one-pass"]
    equilibrium: bool  # it is `moments.equilibrium`
    selected: tuple[int, ...] | None  # the features that `moments.select` kept


def moments_settings(result: Result) -> MomentsSettings:
    """Any other kind of result has the defaults."""
    named: Mapping[str, Any] = {**result.settings.of_analysis, **result.settings.derived}
    return MomentsSettings(
        named.get("symmetric", False), named.get("reweight", False), "view" in named, named.get("selected")
    )


def _with_derived(record: Record, **derived: StoredSetting) -> Record:
    return record.with_settings(replace(record.settings, derived={**record.settings.derived, **derived}))


class Moments(Result):
    """Means and covariances at each lag, from `koopstream.accumulate` or `koopstream.load`.

    `moments[lag]` gives the `PairMoments` of one lag. `a + b` merges the moments of different runs or shards.

    Examples
    --------
    >>> import numpy as np
    >>> import koopstream as ks
    >>> both = ks.accumulate(np.arange(5.0), lags=[1, 2]) + ks.accumulate(np.arange(10.0, 14.0), lags=[1, 2])
    >>> both.lags, both[2].n_pairs, both[2].cov_0t.shape
    ([1, 2], 5, (1, 1))
    """

    # Its terms are "pairs", "equilibrium" after a second pass, "third" for one-pass reweighting, and "basis": the
    # pairs of all features, where third moments outlive a selection.
    _kind = "moments"
    _estimated = ("equilibrium",)
    _shown_settings = ("symmetric", "reweight")

    @property
    def symmetric(self) -> bool:
        """Whether each pair counts half forwards and half backwards."""
        return bool(moments_settings(self).symmetric or moments_settings(self).equilibrium)

    def __getitem__(self, lag: int | None) -> PairMoments:
        """Return the `PairMoments` at a stored lag."""
        if moments_settings(self).equilibrium:
            return (
                self._one_pass(lag) if moments_settings(self).reweight == "one-pass" else self.term("equilibrium", lag)
            )
        pairs = self.term("pairs", lag)
        return pairs.symmetrised() if self.symmetric else pairs

    def _nothing(self, group: str) -> PairMoments:
        vector, matrix = np.zeros(self.n_features), np.zeros((self.n_features,) * 2)
        plain = group != "equilibrium" and (moments_settings(self).reweight or not moments_settings(self).symmetric)
        return PairMoments(0, 0.0, 0.0, 0.0, 0, vector, vector, vector, matrix, matrix, matrix if plain else None)

    @property
    def equilibrium(self) -> "Moments":
        """The symmetrised moments under the Koopman weights of each lag. They need `reweight=` in `accumulate`."""
        if not moments_settings(self).reweight:
            raise InputError("These moments were not reweighted. Accumulate with reweight=True.")
        return self.with_record(_with_derived(self.record, view="equilibrium"), self.terms)

    def _one_pass(self, lag: int | None) -> PairMoments:
        plain = self.term("basis" if moments_settings(self).selected else "pairs", lag)
        regression = Regression.of(plain)
        slope = stationary_mean(regression, self, stored_lag(self, lag))
        size = plain.effective_size / (1 + slope @ slope)
        pairs, rounding = self.term("third", lag).weighted(plain.mean_0, regression.whitening.matrix @ slope, size)
        # Rounding in the contraction is magnified by the whitening that follows.
        if (error := rounding / whiten(pairs.cov_00, pairs.varying()).smallest) > _MOST_ERROR:
            raise InputError(
                f"At lag {stored_lag(self, lag)} the features are so ill-conditioned that reweighting in one pass "
                f"loses accuracy: eigenvalues may be off by {min(error, 1):.0e}. Use reweight=True, or fewer features."
            )
        return pairs

    def select(self, columns: ColumnsLike) -> "Moments":
        """Keep some features, without reading the data again.

        Parameters
        ----------
        columns : name, pattern, number, or a list of those
            The features to keep, in this order.

        Returns
        -------
        Moments
            With the same lags and folds. Reweighted moments keep the weights of the full basis.
        """
        chosen = find_columns(columns, self.feature_names)
        keep_basis = moments_settings(self).reweight == "one-pass" and moments_settings(self).selected is None

        def narrow(terms: Terms, remember: bool) -> Terms:
            def make(key: str) -> Any:
                group, _, lag = key.partition("/")
                if group == "basis":
                    return terms[f"pairs/{lag}" if keep_basis else key]
                return terms[key].select(chosen) if hasattr(terms[key], "select") else terms[key]

            return LazyTerms([*terms, *(f"basis/{lag}" for lag in self.lags if keep_basis and terms)], make, remember)

        record, total = self.record, narrow(self.terms, True)
        names = tuple(np.array(self.feature_names, object)[chosen])
        folds = tuple(narrow(fold, False) for fold in record.folds) if len(record.folds) > 1 else (total,)
        record = replace(
            record,
            identity=replace(record.identity, feature_names=names),
            folds=folds,
            total=total if len(folds) > 1 else None,
        )
        original = np.array(moments_settings(self).selected or range(self.n_features))
        return self.with_record(_with_derived(record, selected=tuple(original[chosen].tolist())), total)

    def _title(self) -> str:
        return "Equilibrium moments" if moments_settings(self).equilibrium else "Moments"


def projected_moments(moments: Moments, directions: np.ndarray) -> Moments:
    """Return the first-pass moments of some combinations of the features, (features, combinations), with the folds."""
    record = moments.record
    folds = tuple(
        {key: fold[key].projected(directions) for key in fold if key.startswith("pairs/")} for fold in record.folds
    )
    is_symmetric = moments.symmetric and not moments_settings(moments).reweight
    settings = replace(record.settings, of_analysis={"symmetric": is_symmetric, "reweight": False})
    identity = replace(record.identity, settings=settings, feature_names=default_names(directions.shape[1]))
    return Moments(replace(record, identity=identity, folds=folds, total=None, attachments={}))


def about_own_means(parts: Sequence[Moments]) -> Moments:
    """Add moments with each moved to the mean of the first, so that no lasting difference passes for a slow mode."""
    total, lag = parts[0], parts[0].lags[0]
    for part in parts[1:]:
        offset = parts[0][lag].mean_0 - part[lag].mean_0
        folds = tuple(
            {
                key: replace(term, shift=term.shift + offset) if isinstance(term, PairMoments) else term
                for key, term in fold.items()
            }
            for fold in part.record.folds
        )
        total += part.with_record(replace(part.record, folds=folds, total=None))
    return total


def stationary_mean(regression: Regression, moments: Moments, lag: int) -> np.ndarray:
    """Return the slope of the Koopman weights in the whitened basis, or refuse an equilibrium that is arbitrary."""
    found = regression.solve_stationary(lag)
    may_be_slow = moments.resample is not None or samples_rare_events(moments)
    if found.problem and not (found.is_unique and may_be_slow):
        raise InputError(f"{found.problem} For runs that were seeded across a barrier, take the weights of msm.")
    return found.mean


def require_moments(moments: object, purpose: str) -> Moments:
    if not isinstance(moments, Moments):
        raise InputError(
            f"{purpose} takes the moments of features, and no counts or sums of DGA; got {type(moments).__name__}."
        )
    return moments


def plain_pairs(moments: Moments, lag: int | None, purpose: str) -> PairMoments:
    """Return the moments at a lag that still know the direction of time."""
    is_equilibrium = moments_settings(moments).equilibrium
    if is_equilibrium or (pairs := moments.term("pairs", lag)).symmetric:
        cure = "Use the sums before their reweighting" if is_equilibrium else "Accumulate without symmetric="
        raise InputError(
            f"{purpose} needs plain moments, and these are symmetrised, which hides the direction of time. {cure}."
        )
    return pairs
