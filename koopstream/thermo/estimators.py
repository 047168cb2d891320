"""`koopstream.mbar` and `koopstream.tram`, which are one analysis."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, Unpack

import numpy as np

from ..base.errors import InputError, collecting_warnings, warn
from ..base.facts import Doubt
from ..base.options import check_integer
from ..data.sources import Source, Stored
from ..data.spans import offsets
from ..data.trajectories import Trajectories
from ..data.view_reader import SideBySide
from ..engine.analysis import Analysis, Parameters
from ..engine.job import Job
from ..engine.options import RunOptions, documents_run_options, storing_run
from ..engine.passes.setup import PerFrame, check_lags, per_frame
from ..engine.passes.stretches import MOST_FOLDS, Folds
from ..engine.runner import execute
from ..engine.store.record import RESULT, Record
from ..io.handles import files_kept_open
from ..markov.model import MarkovModel
from .doubts import CHECK, Evidence, check_dropped
from .ensembles import Ensembles, Setup
from .results import Mbar, Tram, state_populations
from .solving import Search, Solved, first_offsets, has_converged
from .sums import CENSUS, COUNTS, IMPOSSIBLE, PARTLY_KNOWN, SHARES, TAKEN_FOR, Census, Sharing, TakingCensus
from .transitions import Transitions, only_populations, seem_swapped

_FOLDS = 10
_SAMPLED_FRAMES = 600
_WITHHELD = "withheld, since"
_MIXING = 5  # switches for each ensemble, from which runs count as wandering among them
_UNDO_SWAPS = "one run for each replica, as demux.pl and gmx trjcat -demux make them, with the ensemble of each frame"
_MAY_BE_SWAPPED = Doubt(
    "each run stays at one temperature, so replica exchange may have swapped them, and a swap looks like a transition",
    f"{_UNDO_SWAPS}; or exchanges=False (--no-exchanges) if there were no swaps",
)
_SWAPPED = Doubt(
    "the runs trade their states, as the swaps of replica exchange make them, and a swap looks like a transition",
    f"{_UNDO_SWAPS}; or opening the data with unchecked={CHECK!r} if there were no swaps",
)


def _folds(setup: Setup, census: Census, n: int) -> Folds:
    """Cut each ensemble's runs, end to end, into `n` blocks. Runs that change ensemble get blocks of that size."""
    lengths, sizes = setup.data.source.lengths, census.sizes[0]
    if (of_runs := setup.of_runs) is None:
        is_mixing = census.n_switches > _MIXING * len(sizes)
        span = max(float(np.median(sizes[sizes > 0])), is_mixing * float(np.median(lengths)))
        return Folds.end_to_end(n, lengths, span)
    before = np.zeros(len(lengths), np.int64)
    for ensemble in np.unique(of_runs):
        before[of_runs == ensemble] = offsets(lengths[of_runs == ensemble])
    return Folds(n, before, np.maximum(np.bincount(of_runs, lengths), 1)[of_runs] / n)


class _Reweighting(Analysis):
    """A census, and then a pass for each step of Newton's method."""

    kind = "ensembles"
    label = "Reweighting"
    most_passes = 100
    later_terms = (SHARES, TAKEN_FOR, IMPOSSIBLE, COUNTS)
    to_save_memory = "fewer ensembles or states"

    def __init__(self, setup: Setup, lag: int | None, n_folds: int, clock: Trajectories, states: Source | None) -> None:
        self.states, self.has_concluded = states, False
        # A guess, by which the census is fitted to the memory.
        self.n_states = 0 if states is None else len(np.unique(states.sample(_SAMPLED_FRAMES)))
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
                check_dropped(terms[CENSUS], terms[PARTLY_KNOWN])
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
        self.has_concluded = True
        return {RESULT: self.judged(self._tram(record, fields) if self.lags else Mbar(**fields), record)}

    def judged(self, found: Mbar | Tram, record: Record) -> Mbar | Tram:
        """Withhold what does not stand, and warn of that."""
        evidence = Evidence(record.terms, self.setup.biases, self.setup.of_runs, CHECK not in self.setup.data.unchecked)
        doubt = evidence.of_inputs(isinstance(found, Tram)) or evidence.of_solution()
        of_mbar = evidence.of_inputs(for_tram=False)
        with collecting_warnings() as notes:
            if doubt is None:
                evidence.warn_of_thin_overlap()
            if isinstance(found, Tram):
                doubt = doubt or evidence.of_lost_states(found.populations_of_groups())
                of_mbar = doubt or evidence.of_disagreement(found.populations_of_groups()) or of_mbar
            doubt, of_each = doubt or evidence.of_weights(), evidence.of_free_energies(of_mbar)
            if doubt:
                warn(f"The weights, and what rests on them, are {_WITHHELD} {doubt}")
            elif first := next(filter(None, of_each), None):
                warn(f"Free energies by MBAR are {_WITHHELD} {first}")
            if isinstance(found, Tram):
                found = found.withholding(markov=self._judged_model(found.markov, doubt, evidence))
        found = replace(found, warnings=tuple(dict.fromkeys((*record.notes, *notes))))
        return found.withholding(doubt=doubt, _doubts=of_each) if doubt or any(of_each) else found

    def _judged_model(self, markov: MarkovModel, of_weights: Doubt | None, evidence: Evidence) -> MarkovModel:
        if of_weights:
            return markov.without_motion(of_weights)
        unbiased = self._unbiased(evidence.census)
        if len(unbiased) and not np.isnan(markov.eigenvalues).all() and (swaps := self._of_swaps(unbiased, evidence)):
            markov = only_populations(markov, swaps)
        if markov.doubts[0] and (len(unbiased) or self.setup.exchanges is not None):  # windows alone promise no times
            warn(f"The timescales are {_WITHHELD} {markov.doubts[0]}")
        return markov

    def _of_swaps(self, unbiased: np.ndarray, evidence: Evidence) -> Doubt | None:
        of_runs, exchanges = self.setup.of_runs, self.setup.exchanges
        if exchanges and (of_runs is not None or not evidence.census.n_switches):
            return _MAY_BE_SWAPPED
        if of_runs is None or exchanges is not None or not evidence.is_checked or self.states is None:
            return None
        run = int(np.where(np.isin(of_runs, unbiased), self.states.lengths, -1).argmax())
        biased = np.flatnonzero(~np.isin(of_runs, unbiased))
        overlaps = evidence.shares.products[0][of_runs[run], of_runs[biased]]
        return _SWAPPED if seem_swapped(self.states, run, biased[np.argsort(-overlaps)]) else None

    def _unbiased(self, census: Census) -> np.ndarray:
        """Return the sampled ensembles whose bias is the same for all frames."""
        sample = self.setup.biases(self.setup.data.source.sample(_SAMPLED_FRAMES), np.arange(len(self.setup.biases)))
        spreads, has_walls = np.ma.masked_invalid(sample).std(axis=0), np.isinf(sample[np.isfinite(sample).any(axis=1)])
        return np.flatnonzero((spreads < 1e-9) & ~has_walls.any(axis=0) & (census.sizes[0] > 0))

    def _tram(self, record: Record, fields: dict[str, Any]) -> Tram:
        census, shares, whole = record.terms[CENSUS], record.terms[SHARES], np.ones(self.n_folds)
        counts = record.parameters.get(COUNTS) or record.terms[COUNTS]
        populations = state_populations(shares, counts, Solved.of(shares, fields["_offsets"], whole[None]), 0, whole)
        unbiased = self._unbiased(census)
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
    n_folds = check_integer("folds", options.get("folds", _FOLDS), most=MOST_FOLDS)
    run, data = storing_run({**options, "folds": 1}), setup.data  # its own folds cut across the engine's
    extras, clock, with_states = {"sampled": setup.sampled}, data, None
    with files_kept_open:
        with collecting_warnings() as notes:
            check_lags(data, [lag or 0])
        if labels is not None:
            extras["states"] = states = per_frame(labels, data, "states", 1)
            readers = [SideBySide(data.source, states, index) for index in range(len(data))]
            with_states = data.with_source(Stored(readers))
            clock = labels if isinstance(labels, Trajectories) and not data.dt else data
        analysis = _Reweighting(setup, lag, n_folds, clock, extras.get("states"))
        record = execute(Job(analysis, data, extras, notes), run)
        found = record.parameters[RESULT]
        if not analysis.has_concluded:  # the store was finished, by a call that may have overruled other doubts
            on_data = [note for note in record.notes if _WITHHELD not in note]
            found = analysis.judged(found.fitted, replace(record, notes=tuple(on_data)))
    return replace(found, _data=data, _with_states=with_states)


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
        With `free_energies`, `errors`, `overlap`, `weights`, `surface` and `average`.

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
        The state of each frame. The states must resolve every slow motion, whether or not it is biased.
    lag : int
        In frames after the stride. A pair counts if it stays in one ensemble.
    **options
        The run options. `folds` are as for `mbar`.

    Returns
    -------
    Tram
        With `weights`, `surface`, `average` and `markov`.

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
