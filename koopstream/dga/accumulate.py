"""`koopstream.dga.accumulate`: checking its arguments, and its two passes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Unpack, cast

import numpy as np

from ..base.errors import InputError, collecting_warnings, listing, warn
from ..base.options import check_choice, check_integer, check_lag_list
from ..base.storable import is_storable
from ..data.functions import FunctionOfFrames
from ..data.opening import as_trajectories
from ..data.opening.inputs import DataLike
from ..data.sources import Source
from ..data.spans import Spans
from ..data.trajectories import Trajectories
from ..data.views import Central, Mapped
from ..engine.analysis import Analysis, Parameters
from ..engine.basis.diffusion import DiffusionMap
from ..engine.basis.function import check_features
from ..engine.basis.states import States
from ..engine.job import Job
from ..engine.options import RunOptions, documents_run_options, storing_run
from ..engine.passes.setup import PerFrame, check_lags
from ..engine.passes.weights import weight_sources
from ..engine.resampling.second_pass import job_of
from ..engine.runner import execute
from ..engine.store.record import IS_BORROWED, PATH_WEIGHTS, SOURCE, Record
from ..engine.store.result import stored_lag
from ..engine.store.terms import term_digest
from ..io.handles import files_kept_open
from .moments import DgaMoments, never_visited, require_dga
from .recrossing import WindowPlan
from .setup import QUANTITIES, Constant, Setup, domain_basis_role, sees_delays
from .solving import solved_for_second_pass
from .sums import DgaReduction

_FORWARD_PROBLEMS = ("committor", "mfpt_A", "mfpt_B", "general")
_ARRIVALS_READ = 100  # of each run


def make_setup(
    data: Trajectories,
    basis: FunctionOfFrames,
    given: Mapping[str, FunctionOfFrames | float],
    wanted: str | Sequence[str] | None,
    delay: int,
    memory_terms: int | None = None,
) -> Setup:
    """Try the functions on the data, and settle the quantities. `given` has all but the basis, by role."""
    embedded = data.delay(delay)
    layers = {"basis": Mapped(embedded.source, basis, "basis")}
    for role, argument in given.items():
        if isinstance(argument, str) and role in ("A", "B", "domain"):
            raise InputError(f"{role} takes a region, not text. Write it as in koopstream.dga.Range('psi', low=2).")
        function = Constant(float(argument)) if isinstance(argument, Real) else cast(FunctionOfFrames, argument)
        layers[role] = Mapped((embedded if sees_delays(role) else data).source, function, role)
    indicator = _is_indicator(basis, layers["basis"])
    for role in set(layers) - {"basis", "observables"}:
        _check_one_column(role, layers[role])

    setup = Setup(
        roles=tuple(layers),
        functions={role: layer.function for role, layer in layers.items()},
        quantities=_quantities(wanted, set(given)),
        indicator=indicator,
        delay=delay,
        feature_names=tuple(embedded.feature_names),
        memory_terms=memory_terms or 0,
        is_checked=memory_terms is None,
    )
    if memory_terms and "autocorrelation_time" in setup.quantities:
        raise InputError("Autocorrelation times have no memory. Leave out observables= or memory_terms=.")
    setup = replace(setup, stopped_before_recycling=_stopped_before_recycling(setup, embedded.source))
    return _on_each_domain(setup, basis) if isinstance(basis, DiffusionMap) else setup


def _stopped_before_recycling(setup: Setup, source: Source) -> tuple[str, ...]:
    """Return the problems whose domain holds none of a sample of the frames from which walkers were recycled."""
    arrivals = []
    for run, reader in enumerate(source.readers if source.branching else ()):
        if (lineage := reader.lineage) is not None:
            frames = lineage.recycled_parents[lineage.recycled_parents != lineage.parents]
            frames = np.unique(frames[:: len(frames) // _ARRIVALS_READ + 1])
            arrivals += [source.read(Spans.of(run, frames, frames + 1))] if len(frames) else []
    if not arrivals:
        return ()
    values = setup.on(np.concatenate(arrivals))
    return tuple(problem for problem in _FORWARD_PROBLEMS if not values.inside(problem).any())


def _is_indicator(basis: FunctionOfFrames, layer: Mapped) -> bool:
    """Tell whether the basis gives labels of states: one column of whole numbers, of any type."""
    if isinstance(basis, States):
        return True
    if isinstance(basis, DiffusionMap) or layer.width != 1:
        return False
    if layer.dtype.kind == "f":
        seen = layer.sample()
        seen = np.unique(seen[np.isfinite(seen)])
        return len(seen) > 1 and not (seen % 1).any()
    return layer.dtype.kind in "iu"


def _check_one_column(role: str, layer: Mapped) -> None:
    is_state = role in ("A", "B", "domain")
    if layer.width != 1 or (is_state and not np.isin(layer.sample(), (0, 1)).all()):
        kind = "boolean" if is_state else "number"
        raise InputError(f"{role} must give one {kind} for each frame; it gives {layer.width} of {layer.dtype}.")


def _quantities(wanted: str | Sequence[str] | None, roles: set[str]) -> tuple[str, ...]:
    """Return the wanted quantities and those that they rest on. By default, all that the roles allow."""
    allowed = {name for name, needs in QUANTITIES.items() if roles.issuperset(needs.roles)}
    if "B" in roles:  # either state serves as a target
        allowed.add("mfpt")
    if wanted is None:
        names = allowed
    else:
        listed = [wanted] if isinstance(wanted, str) else wanted
        names = {check_choice("A quantity", name, QUANTITIES) for name in listed}

    if refused := names - allowed:
        name = min(refused)
        options = " and ".join(f"{role}=" for role in QUANTITIES[name].roles if role not in roles)
        raise InputError(f"The quantity {name} needs {options}, in Python.")
    if not names:
        raise InputError("quantities is empty. Name at least one.")
    if roles & {"source", "boundary"} and "domain" not in roles:
        raise InputError("source= and boundary= need domain=.")

    needed = set(names)
    for name in names:
        needed.update(QUANTITIES[name].quantities)
    return tuple(name for name in QUANTITIES if name in needed)


def _on_each_domain(setup: Setup, basis: DiffusionMap) -> Setup:
    """Replace a diffusion map by the basis and guess that it makes for each problem."""
    _, landmarks = basis.kernel_and_landmarks
    if landmarks.shape[1] != len(setup.feature_names):
        raise InputError(
            f"The diffusion map was fitted on {landmarks.shape[1]} features, "
            f"and the basis sees {len(setup.feature_names)}. "
            "Fit it on the same data; with delay=n, on data.delay(n)."
        )
    problems = [*setup.forward, *setup.backward]
    if "stationary" in setup.quantities:
        problems.append("whole")

    values = setup.on(landmarks)
    functions = {role: function for role, function in setup.functions.items() if role != "basis"}
    for problem in problems:
        posed = "committor" if problem == "backward" else problem  # the two share a basis and a guess
        boundary = None if problem == "whole" else values.boundary(posed)
        sourced = bool(values.source(posed).any())
        functions[domain_basis_role(problem)] = basis.on_domain(values.inside(posed), boundary, sourced)
    return replace(setup, roles=tuple(functions), functions=functions)


@documents_run_options()
def accumulate(
    data: DataLike,
    basis: FunctionOfFrames,
    lags: int | Sequence[int],
    *,
    A: FunctionOfFrames | None = None,
    B: FunctionOfFrames | None = None,
    observables: FunctionOfFrames | None = None,
    quantities: str | Sequence[str] | None = None,
    guess: FunctionOfFrames | None = None,
    domain: FunctionOfFrames | None = None,
    source: FunctionOfFrames | float | None = None,
    boundary: FunctionOfFrames | float | None = None,
    delay: int = 0,
    memory_terms: int | None = None,
    weights: PerFrame | None = None,
    path_weights: PerFrame | None = None,
    reweight: DgaMoments | None = None,
    **options: Unpack[RunOptions],
) -> DgaMoments:
    """Read the data and return the sums of the Dynamical Galerkin Approximation (Thiede et al. 2019).

    Parameters
    ----------
    data : Trajectories, or anything that `koopstream.open` takes
        The frames. Runs may be short, and need not be in equilibrium.
    basis : function of frames
        It is masked to each domain; zero and dependent columns are harmless. States, or any function
        that returns one column of whole numbers, are counted as an indicator basis. Any other must be able to make the
        constant function.
    lags : int or list of int
        In frames after the stride. Each window is stopped where it leaves the domain.
    A, B : region, or function of frames that gives booleans, optional
        The two states, such as reactant and product.
    observables : function of frames, optional
        For `autocorrelation_time`.
    quantities : str or list of str, optional
        The names of the functions of `koopstream.dga` that you will call; by default, all that the arguments allow.
        Those that are weighted by the stationary distribution π take a second pass: all but `committor`, `mfpt`,
        `stationary` and `solve`.
    guess : function of frames, optional
        A guess for the committor or, without A and B, for the general problem.
    domain : region, or function of frames that gives booleans, optional
        Where a general problem is posed, for `solve` and `solve_adjoint`.
    source, boundary : function of frames, or float, optional
        Its right-hand side within the domain and its value outside; by default, 0.
    delay : int
        The basis and the guess see `data.delay(delay)`, and the other functions its central frame.
    memory_terms : int, optional
        By default, rates and passage times are checked against the transitions that the runs make in longer windows,
        and corrected or withheld. A number names a published formula, which is given unchecked: 0 is that of Thiede
        et al. With m > 0, each lag is cut into m + 1 equal steps, and every solve corrects for what the basis cannot
        resolve (Lorpaiboon et al. 2024). Each lag must then be a multiple of m + 1.
    weights, path_weights : data or function of frames, optional
        As for `koopstream.accumulate`.
    reweight : DgaMoments, optional
        Take π and the committor from these earlier sums, and read only once. Shards must do so, since those depend on
        all the data.

    Returns
    -------
    DgaMoments
        For `committor`, `mfpt`, `rate` and the others. Built-in regions and bases are saved with them. Your own
        functions are not: give them to loaded sums by `with_functions`.

    Examples
    --------
    >>> import koopstream as ks
    >>> data = ks.open(ks.systems.double_well().simulate(20, 2000), dt=0.002)
    >>> A, B = ks.dga.Range(0, high=0.6), ks.dga.Range(0, low=1.4)
    >>> sums = ks.dga.accumulate(data, ks.basis.Bins(20, (0, 2)), lags=[1, 2], A=A, B=B)
    >>> sums.quantities
    ['committor', 'backward_committor', 'mfpt', 'stationary', 'rate']
    """
    run = storing_run(options)
    lags = check_lag_list(lags)
    if memory_terms is not None:
        _check_steps(lags, check_integer("memory_terms", memory_terms, 0) + 1)
    by_role = {
        "A": A,
        "B": B,
        "observables": observables,
        "guess": guess,
        "domain": domain,
        "source": source,
        "boundary": boundary,
    }
    given = {role: function for role, function in by_role.items() if function is not None}
    with files_kept_open:
        data = as_trajectories(data)
        setup = make_setup(data, basis, given, quantities, check_integer("delay", delay, 0), memory_terms)
        job = _dga_job(data, setup, lags, weight_sources(data, weights, path_weights, lags), reweight)
        if isinstance(basis, DiffusionMap):  # the setup has only what was made from it
            job.analysis.attachments = {**job.analysis.attachments, "basis": basis}
        return DgaMoments(execute(job, run), setup)


def _check_steps(lags: Sequence[int], n_steps: int) -> None:
    if uneven := [lag for lag in lags if lag % n_steps]:
        raise InputError(
            f"memory_terms={n_steps - 1} cuts each lag into {n_steps} equal steps, which does not go for "
            f"{listing(uneven)}. Use multiples of {n_steps}, such as {n_steps}, {2 * n_steps} and {4 * n_steps}."
        )


def dga_sources(
    data: Trajectories, setup: Setup, others: Mapping[str, Source]
) -> tuple[Trajectories, dict[str, Source]]:
    """Return the data as the basis sees it, and a source for each function. `others` have the lengths of `data`."""
    embedded = data.delay(setup.delay)
    check_features(embedded.feature_names, setup.feature_names, "This DGA job")
    centre = embedded.source
    extras = dict(others)
    if setup.delay:
        if PATH_WEIGHTS in others:
            raise InputError("path_weights= does not go with delay=, whose frames reach beyond the path. Drop one.")
        centre = Central(data.source, setup.delay)
        centred = {role: Central(source, setup.delay) for role, source in extras.items()}
        extras = {"centre": centre, **centred}
    for role in setup.roles:
        frames = embedded.source if sees_delays(role) else centre
        extras[role] = Mapped(frames, setup.functions[role], role)
    return embedded, extras


def _width(sources: Mapping[str, Source], setup: Setup) -> int:
    """Return the size of the widest basis. An indicator basis has no dense matrices, and counts as 0."""
    if setup.indicator:
        return 0
    return max(source.width for role, source in sources.items() if role.startswith("basis"))


class _DgaAnalysis(Analysis):
    """It takes a second pass for what is weighted by π, unless other moments lend π to the first."""

    kind = DgaMoments._kind
    label = "DGA"
    later_terms = DgaMoments._estimated
    to_save_memory = "a smaller basis, or fewer lags, folds or memory_terms="
    to_shard = (
        "A shard cannot estimate π for the whole job. Run the shards with quantities=['committor', 'stationary'], "
        "merge them, and run them again with reweight=merged (--reweight-from merged.h5)."
    )

    def __init__(
        self, setup: Setup, lags: Sequence[int], width: int, borrowed: Parameters, plan: WindowPlan | None
    ) -> None:
        self.plan = plan
        self.setup, self.lags, self.width, self.first_parameters = setup, lags, width, borrowed
        self.most_passes = 2 if setup.has_second_pass and not borrowed else 1
        self.settings = {"quantities": setup.quantities, "indicator": setup.indicator}
        if setup.memory_terms:
            self.settings = {**self.settings, "memory_terms": setup.memory_terms}
        storable = {role: function for role, function in setup.functions.items() if is_storable(function)}
        self.attachments = {"setup": replace(setup, functions=storable)}

    def reduction(self, number: int, parameters: Parameters) -> DgaReduction:
        solved = parameters.get("estimates", {})
        return DgaReduction(self.setup, self.lags, self.width, first=not number, estimates=solved, plan=self.plan)

    def next_pass(self, record: Record) -> Parameters:
        return _parameters(DgaMoments(record, self.setup), self.lags)

    def conclude(self, record: Record) -> Parameters:
        visits = record.terms.get(f"visits/{self.lags[0]}")
        if visits and not record.shards:  # another shard may visit the state
            for state in "AB":
                if state in self.setup.roles and not visits[state]:
                    warn(never_visited(state, visits["frames"]))
        return record.parameters

    def fold_bytes(self) -> int:
        return self.reduction(0, {}).stored_bytes()


def _dga_job(
    data: Trajectories, setup: Setup, lags: Sequence[int], weights: Mapping[str, Source], reweight: DgaMoments | None
) -> Job:
    embedded, extras = dga_sources(data, setup, weights)
    with collecting_warnings() as notes:
        check_lags(embedded, lags)
    borrowed = {} if reweight is None else _borrowed(require_dga(reweight), setup, lags)
    plan = WindowPlan.of(embedded.source, extras.get(PATH_WEIGHTS)) if setup.is_checked else None
    job = Job(_DgaAnalysis(setup, lags, _width(extras, setup), borrowed, plan), embedded, extras, notes)
    if reweight is not None:
        _check_same_functions(reweight, job)
    return job


@job_of.register(DgaMoments)
def _job_of(moments: DgaMoments, data: Trajectories, weights: Mapping[str, Source], lags: Sequence[int]) -> Job:
    return _dga_job(data, moments.setup.complete(), lags, weights, None)


def _check_same_functions(reweight: DgaMoments, job: Job) -> None:
    """Refuse moments that differ from the job in more than their lags, quantities and kind of basis."""
    theirs, ours = reweight.record.identity, job.identity.settings
    free = {name: ours.of_analysis[name] for name in ("quantities", "indicator")}
    settings = replace(theirs.settings, lags=ours.lags, of_analysis={**theirs.settings.of_analysis, **free})
    differences = replace(theirs, settings=settings).differences(job.identity)
    if differences:
        raise InputError(
            f"The moments to reweight by differ in {'; '.join(differences)}. Make them with the same functions."
        )


def _parameters(moments: DgaMoments, lags: Sequence[int]) -> Parameters:
    """Solve the forward sums for what the π-weighted sums need, and add a digest that tells if that has changed."""
    if {"rate", "backward_committor"} & set(moments.quantities):
        moments._require("stationary", lags[0], states="AB")
    by_lag = {}
    for lag in lags:
        solved, reasons = solved_for_second_pass(moments, lag)
        for reason in reasons:
            warn(f"{reason} What is weighted by π cannot all be given at this lag.")
        if solved:
            by_lag[str(lag)] = solved
    arrays = (array for solved in by_lag.values() for array in solved.values() if array is not None)
    return {SOURCE: term_digest(arrays), "estimates": by_lag}


def _borrowed(other: DgaMoments, setup: Setup, lags: Sequence[int]) -> Parameters:
    """Return the parameters that the moments given as `reweight` lend to a job."""
    needed = {"stationary", "committor"} if "rate" in setup.quantities else {"stationary"}
    if missing := sorted(needed - set(other.quantities)):
        raise InputError(f"The moments to reweight by lack {listing(missing)}. Add that to their quantities=.")
    if "autocorrelation_time" in setup.quantities and "observables" not in other.setup.roles:
        raise InputError(
            "The moments to reweight by lack observables, whose means autocorrelation_time needs. "
            "Make them with the same observables=."
        )
    # Their sums under our setup, so that what is solved is what our quantities need.
    lender = other.with_record(other.record, other.terms)
    lender.setup = setup
    stored_lags = [stored_lag(other, lag) for lag in lags]
    return {**_parameters(lender, stored_lags), IS_BORROWED: True}
