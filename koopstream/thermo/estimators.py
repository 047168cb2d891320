"""`koopstream.mbar` and `koopstream.tram`, which are one analysis."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, Unpack

import numpy as np

from ..base.errors import InputError, collecting_warnings, warn
from ..base.options import check_integer
from ..data.sources import Stored
from ..data.spans import offsets
from ..data.trajectories import Trajectories
from ..data.view_reader import SideBySide
from ..engine.analysis import Analysis, Parameters
from ..engine.job import Job
from ..engine.options import RunOptions, documents_run_options, storing_run
from ..engine.passes.setup import PerFrame, check_lags, per_frame
from ..engine.runner import execute
from ..engine.store.record import RESULT, Record
from ..io.handles import files_kept_open
from . import solving
from .ensembles import Ensembles, Setup
from .results import Mbar, Tram, state_populations
from .solving import Search, Solved, first_offsets, has_converged
from .sums import CENSUS, COUNTS, PARTLY_KNOWN, SHARES, Census, Folds, Sharing, TakingCensus
from .transitions import Transitions

_FOLDS, _MOST_FOLDS = 10, 100
_SAMPLED_FRAMES = 600
_MIXING = 5  # switches for each ensemble, from which runs count as wandering among them


def _folds(setup: Setup, census: Census, n: int) -> Folds:
    """Cut each ensemble's runs, end to end, into `n` blocks. Runs that change ensemble get blocks of that size."""
    lengths, sizes = setup.data.source.lengths, census.sizes[0]
    if (of_runs := setup.of_runs) is None:
        is_mixing = census.n_switches > _MIXING * len(sizes)
        span = max(float(np.median(sizes[sizes > 0])), is_mixing * float(np.median(lengths)))
        return Folds(n, offsets(lengths), np.full(len(lengths), span / n))
    before = np.zeros(len(lengths), np.int64)
    for ensemble in np.unique(of_runs):
        before[of_runs == ensemble] = offsets(lengths[of_runs == ensemble])
    return Folds(n, before, np.maximum(np.bincount(of_runs, lengths), 1)[of_runs] / n)


class _Reweighting(Analysis):
    """A census, and then a pass for each step of Newton's method."""

    kind = "ensembles"
    label = "Reweighting"
    most_passes = 100
    later_terms = (SHARES, COUNTS)
    to_save_memory = "fewer ensembles or states"

    def __init__(self, setup: Setup, lag: int | None, n_folds: int, clock: Trajectories, n_states: int) -> None:
        """`n_states` is a guess, by which the census is fitted to the memory."""
        self.n_states = n_states
        self.setup, self.n_folds, self.clock, self.lags = setup, n_folds, clock, () if lag is None else (lag,)
        self.settings = {"ensembles": setup.biases.identity(), "folds in each": n_folds}

    def reduction(self, number: int, parameters: Parameters) -> TakingCensus | Sharing:
        biases, sees_switches = self.setup.biases, bool(self.lags) and self.setup.of_runs is None
        if not number:
            return TakingCensus(biases, self.lags, 1 + self.n_states, sees_switches)
        now, labels, folds = parameters["search"].offsets, parameters["labels"], parameters["folds"]
        return Sharing(biases, self.lags, len(now), sees_switches, now, labels, folds, counts_pairs=number == 1)

    def next_pass(self, record: Record) -> Parameters | None:
        terms, parameters = record.terms, record.parameters
        if SHARES not in terms:
            if PARTLY_KNOWN in terms:
                solving.check_dropped(terms[CENSUS], terms[PARTLY_KNOWN])
            if not terms[CENSUS].sizes.any():
                raise InputError("No frame is finite, so there is nothing to weigh. Check the data.")
            first = first_offsets(terms[CENSUS])
            search = Search(first, np.full(len(first), np.inf), np.zeros(first.shape))
            folds = _folds(self.setup, terms[CENSUS], self.n_folds)
            return {"search": search, "labels": terms[CENSUS].labels, "folds": folds}
        if has_converged(terms[SHARES]):
            return None
        return {COUNTS: terms.get(COUNTS), **parameters, "search": parameters["search"].after(terms[SHARES])}

    def conclude(self, record: Record) -> Parameters:
        census, shares, parameters = record.terms[CENSUS], record.terms[SHARES], record.parameters
        fields = {"_biases": self.setup.biases, "_offsets": parameters["search"].offsets, "_shares": shares}
        fields |= {"_folds": parameters["folds"], "_labels": census.labels}
        with collecting_warnings() as notes:
            if not has_converged(shares):
                warn(
                    f"The free energies did not converge in {self.most_passes} passes. Check the overlap and the units."
                )
            solving.check_overlap(census, shares, self.setup.biases)
            solving.check_units(census)
            if self.lags:
                result: Mbar | Tram = self._tram(record, fields)
            else:
                solving.check_folds(shares)
                result = Mbar(**fields)
        return {RESULT: replace(result, warnings=(*record.notes, *notes))}

    def _tram(self, record: Record, fields: dict[str, Any]) -> Tram:
        census, shares, whole = record.terms[CENSUS], record.terms[SHARES], np.ones(self.n_folds)
        counts = record.parameters.get(COUNTS) or record.terms[COUNTS]
        populations = state_populations(shares, counts, Solved.of(shares, fields["_offsets"], whole[None]), 0, whole)
        solving.check_populations(census, shares.targets.by_state / shares.targets.by_state.sum(), populations)
        # An ensemble has no bias if that is the same for all frames.
        sample = self.setup.biases(self.setup.data.source.sample(_SAMPLED_FRAMES), np.arange(len(self.setup.biases)))
        spreads, has_walls = np.ma.masked_invalid(sample).std(axis=0), np.isinf(sample[np.isfinite(sample).any(axis=1)])
        unbiased = np.flatnonzero((spreads < 1e-9) & ~has_walls.any(axis=0) & (census.sizes[0] > 0))
        clock = self.clock.clock
        unit = clock.unit or ("units of dt" if self.clock.dt else "frames")
        transitions = Transitions.of(counts, len(self.setup.biases), len(populations))
        markov = transitions.unbiased_model(
            unbiased, populations, census.labels, {"lag": self.lags[0], "time_step": clock.dt, "unit": unit}
        )
        return Tram(markov=markov, _counts=counts, **fields)


def _fitted(ensembles: Ensembles, labels: PerFrame | None, lag: int | None, options: RunOptions) -> Any:
    if not isinstance(ensembles, Ensembles):
        raise InputError(f"Describe the runs with koopstream.Ensembles first; got {type(ensembles).__name__}.")
    setup = ensembles.setup
    n_folds = check_integer("folds", options.get("folds", _FOLDS), most=_MOST_FOLDS)
    run, data = storing_run({**options, "folds": 1}), setup.data  # its own folds cut across the engine's
    extras, clock, with_states, n_states = {"sampled": setup.sampled}, data, None, 0
    with files_kept_open:
        with collecting_warnings() as notes:
            check_lags(data, [lag or 0])
        if labels is not None:
            extras["states"] = states = per_frame(labels, data, "states", 1)
            n_states = len(np.unique(states.sample(_SAMPLED_FRAMES)))
            readers = [SideBySide(data.source, states, index) for index in range(len(data))]
            with_states = data.with_source(Stored(readers))
            clock = labels if isinstance(labels, Trajectories) and not data.dt else data
        record = execute(Job(_Reweighting(setup, lag, n_folds, clock, n_states), data, extras, notes), run)
    return replace(record.parameters[RESULT], _data=data, _with_states=with_states)


@documents_run_options(without=("shard",))
def mbar(ensembles: Ensembles, **options: Unpack[RunOptions]) -> Mbar:
    """Find the free energies of some ensembles, and weights without a bias, by MBAR (Shirts and Chodera 2008).

    It takes about five passes, and needs each ensemble to be in equilibrium. Where that is in doubt, use `tram`.

    Parameters
    ----------
    ensembles : Ensembles
        The runs.
    **options
        The run options. `folds`, by default 10, are cut within each ensemble.

    Returns
    -------
    Mbar
        With `free_energies`, `errors`, `overlap`, `weights` and `surface`.

    Examples
    --------
    >>> import numpy as np
    >>> import koopstream as ks
    >>> random = np.random.default_rng(0)
    >>> runs = [random.normal(centre / 2, 0.5**0.5, 20_000) for centre in (0, 1, 2)]  # in the potential x² / 2
    >>> ks.mbar(ks.Ensembles.umbrella(runs, [0, 1, 2], springs=1, kT=1)).free_energies.round(1)[[0, 2]]
    array([0., 1.])
    """
    return _fitted(ensembles, None, None, options)


@documents_run_options(without=("shard",))
def tram(ensembles: Ensembles, labels: PerFrame, lag: int, **options: Unpack[RunOptions]) -> Tram:
    """Find weights and a Markov state model without a bias, where only each state is in equilibrium (Wu et al. 2016).

    It runs MBAR within each state, and then fits the populations to every ensemble's counts. That takes about ten
    passes, and comes close to TRAM's own optimum without being it. A warning says if plain MBAR disagrees.

    Parameters
    ----------
    ensembles : Ensembles
        The runs. Timescales need some without a bias.
    labels : data of the same lengths, or a function of the ensembles' frames
        The state of each frame. The states must tell apart whatever is slow, biased or not.
    lag : int
        In frames after the stride. A pair counts if it stays in one ensemble.
    **options
        The run options. `folds` are as for `mbar`.

    Returns
    -------
    Tram
        With `weights`, `surface` and `markov`.

    Examples
    --------
    >>> import numpy as np
    >>> import koopstream as ks
    >>> random = np.random.default_rng(0)
    >>> runs = [random.normal(centre / 2, 0.5**0.5, 20_000) for centre in (-2, 0, 2)]  # in the potential x² / 2
    >>> windows = ks.Ensembles.umbrella(runs, [-2, 0, 2], springs=1, kT=1)
    >>> ks.tram(windows, ks.basis.Bins(2, (-1, 1)), lag=1).markov.stationary.round(1)
    array([0.5, 0.5])
    """
    if labels is None:
        raise InputError("TRAM needs the state of each frame. Without states, use koopstream.mbar.")
    return _fitted(ensembles, labels, check_integer("lag", lag), options)
