"""`koopstream.dga.accumulate`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any, Unpack

import numpy as np

from ..base.errors import InputError, listing, noting, warn
from ..base.options import lag_list, one_of, whole
from ..basis.diffusion import DiffusionMap, landmarks_of
from ..basis.function import check_features
from ..basis.states import States
from ..data.trajectories import Trajectories, source_of
from ..data.views.delayed import Central
from ..data.views.mapped import Mapped
from ..data.views.source import Source
from ..engine.job import Job, Stage
from ..engine.options import Run, RunOptions
from ..engine.runner import check_fits, execute
from ..formats.handles import files_kept_open
from ..moments.record import Record
from ..moments.result import like, record_of, stored_lag, terms_of
from ..moments.settings import Settings
from ..moments.store import is_storable
from ..moments.terms import term_digest
from ..opening import as_trajectories
from ..opening.inputs import DataLike
from ..passes.setup import PerFrame, check_lags, suggest_featurizing, weights_source
from .moments import DgaMoments, require_dga
from .quantities import estimates
from .setup import QUANTITIES, Constant, Setup
from .sums import DgaReduction


def accumulate(
    data: DataLike,
    basis: Any,
    lags: int | Sequence[int],
    *,
    A: Any = None,
    B: Any = None,
    observables: Any = None,
    quantities: str | Sequence[str] | None = None,
    guess: Any = None,
    domain: Any = None,
    source: Any = None,
    boundary: Any = None,
    delay: int = 0,
    weights: PerFrame | None = None,
    reweight: DgaMoments | None = None,
    **options: Unpack[RunOptions],
) -> DgaMoments:
    """Read the data and return the sums of the Dynamical Galerkin Approximation (Thiede et al. 2019).

    Parameters
    ----------
    data
        Anything that `open` takes.
    basis : function of frames
        It is masked to each domain; zero and dependent columns are harmless. States, or any function
        that returns one column of integers, are counted as an indicator basis.
    lags : int or list of int
        Each window is stopped where it leaves the domain.
    A, B : regions, or functions of frames that give booleans
    observables : function of frames
        For `autocorrelation_time`.
    quantities : list of str
        The names of the functions that will be asked; by default, all that the arguments allow. Those
        that are weighted by π take a second pass: all but `committor`, `mfpt`, `stationary` and `solve`.
    guess : function of frames
        A guess for the committor or, without A and B, for the general problem.
    domain, source, boundary : functions of frames
        A general problem, for `solve` and `solve_adjoint`. The last two may be numbers, and are 0 by default.
    delay : int
        The basis and the guess see `data.delay(delay)`, and the other functions its central frame.
    reweight : DgaMoments
        Take π and the committor from these and read only once, as shards must.
    weights, **options
        As for `koopstream.accumulate`.
    """
    run, lags = Run(**options), lag_list(lags)
    given = {
        "A": A,
        "B": B,
        "observables": observables,
        "guess": guess,
        "domain": domain,
        "source": source,
        "boundary": boundary,
    }
    with files_kept_open:
        data = as_trajectories(data)
        setup = _setup(
            data, basis, {role: f for role, f in given.items() if f is not None}, quantities, whole("delay", delay, 0)
        )
        job = dga_job(data, setup, lags, weights, reweight)
        if isinstance(basis, DiffusionMap):  # the setup has only what was made from it
            job = replace(job, attachments={**job.attachments, "basis": basis})
        if len(job.stages) > 1:
            if run.shard:
                raise InputError(
                    "A shard cannot estimate π for the whole job. Run the shards with quantities=['committor', "
                    "'stationary'], "
                    "merge them, and run them again with reweight=merged."
                )
            suggest_featurizing(data)
        first = job.stages[0].reduction({})
        check_fits(2 * first.partial_bytes(), _width(job.sources, setup), run)
        return DgaMoments(execute(job, run), setup)


def _quantities(wanted: str | Sequence[str] | None, roles: set[str]) -> tuple[str, ...]:
    """Return the wanted quantities and those that they rest on. By default, all that the roles allow."""
    allowed = {name for name, needs in QUANTITIES.items() if roles.issuperset(needs.roles)}
    if "B" in roles:  # either state serves as a target
        allowed.add("mfpt")
    if wanted is None:
        names = allowed
    else:
        listed = [wanted] if isinstance(wanted, str) else wanted
        names = {one_of("A quantity", name, QUANTITIES) for name in listed}

    if refused := names - allowed:
        name = min(refused)
        options = " and ".join(f"{role}=" for role in QUANTITIES[name].roles if role not in roles)
        raise InputError(f"The quantity {name} needs {options}.")
    if not names:
        raise InputError("quantities is empty. Name at least one.")
    if roles & {"source", "boundary"} and "domain" not in roles:
        raise InputError("source= and boundary= need domain=.")

    needed = set(names)
    for name in names:
        needed.update(QUANTITIES[name].quantities)
    return tuple(name for name in QUANTITIES if name in needed)


def _setup(data: Trajectories, basis: Any, given: dict[str, Any], wanted: Any, delay: int) -> Setup:
    embedded, functions = data.delay(delay), {}
    for role, function in {"basis": basis, **given}.items():
        function = Constant(float(function)) if isinstance(function, Real) and role != "basis" else function
        functions[role] = Mapped(source_of(embedded if role in ("basis", "guess") else data), function, role)
    layer = functions["basis"]
    indicator = isinstance(basis, States) or (
        not isinstance(basis, DiffusionMap) and layer.width == 1 and layer.dtype.kind in "iu"
    )
    if (
        not indicator
        and not isinstance(basis, DiffusionMap)
        and layer.width == 1
        and layer.dtype.kind == "f"
        and len(seen := np.unique(layer.sample())) > 1
        and not (seen % 1).any()
    ):
        warn("The basis is one column of whole numbers, taken as one function. If they label states, return integers.")
    for role in set(functions) - {"basis", "observables"}:
        is_state = role in ("A", "B", "domain")
        if functions[role].width != 1 or (is_state and not np.isin(functions[role].sample(), (0, 1)).all()):
            raise InputError(
                f"{role} must give one {'boolean' if is_state else 'number'} for each frame; it gives "
                f"{functions[role].width} of {functions[role].dtype}."
            )
    bound = {role: layer.function for role, layer in functions.items()}
    setup = Setup(tuple(bound), bound, _quantities(wanted, set(given)), indicator, delay, tuple(embedded.feature_names))
    return _on_each_domain(setup, basis) if isinstance(basis, DiffusionMap) else setup


def _on_each_domain(setup: Setup, basis: DiffusionMap) -> Setup:
    """Replace a diffusion map by the basis and guess that it makes for each problem."""
    landmarks = landmarks_of(basis)
    if landmarks.shape[1] != len(setup.feature_names):
        raise InputError(
            f"The diffusion map was fitted on {landmarks.shape[1]} features, and the basis sees "
            f"{len(setup.feature_names)}. "
            "Fit it on the same data; with delay=n, on data.delay(n)."
        )
    values, functions = setup.on(landmarks), {role: f for role, f in setup.functions.items() if role != "basis"}
    without = replace(setup, roles=tuple(functions))
    for problem in (*setup.forward, *setup.backward, *["whole"] * ("stationary" in setup.quantities)):
        posed = "committor" if problem == "backward" else problem
        boundary, sourced = None if problem == "whole" else values.boundary(posed), bool(values.source(posed).any())
        functions[without.basis_role(problem)] = basis.on_domain(values.inside(posed), boundary, sourced)
    return replace(setup, roles=tuple(functions), functions=functions)


def dga_sources(
    data: Trajectories, setup: Setup, weights: PerFrame | None, others: Mapping[str, Source] | None = None
) -> tuple[Trajectories, dict[str, Source]]:
    """Return the data as the basis sees it, and a source for each function. `others` have the lengths of `data`."""
    embedded = data.delay(setup.delay)
    check_features(embedded.feature_names, setup.feature_names, "This DGA job")
    centre, extras = source_of(embedded), {**weights_source(weights, data), **(others or {})}
    if setup.delay:
        centre = Central(source_of(data), setup.delay)
        extras = {"centre": centre, **{role: Central(source, setup.delay) for role, source in extras.items()}}
    for role in setup.roles:
        extras[role] = Mapped(
            source_of(embedded) if role.startswith(("basis", "guess")) else centre, setup.functions[role], role
        )
    return embedded, extras


def _width(sources: Mapping[str, Source], setup: Setup) -> int:
    return 0 if setup.indicator else max(source.width for role, source in sources.items() if role.startswith("basis"))


def dga_job(
    data: Trajectories, setup: Setup, lags: Sequence[int], weights: PerFrame | None, reweight: DgaMoments | None
) -> Job:
    embedded, extras = dga_sources(data, setup, weights)
    with noting() as notes:
        check_lags(embedded, lags)
    width, given = _width(extras, setup), {} if reweight is None else _borrowed(require_dga(reweight), setup, lags)
    stages = [Stage("DGA", lambda _: DgaReduction(setup, lags, width, True, given.get("estimates", {})))]
    if setup.has_second_pass and not given:
        stages.append(
            Stage(
                "DGA, weighted by π",
                lambda found: DgaReduction(setup, lags, width, False, found["estimates"]),
                lambda record: _parameters(DgaMoments(record, setup), lags),
                ("weighted",),
            )
        )
    kept = replace(setup, functions={role: f for role, f in setup.functions.items() if is_storable(f)})
    settings = Settings(lags=tuple(lags), quantities=setup.quantities, indicator=setup.indicator)
    job = Job("dga", embedded, stages, settings, extras, given, {"setup": kept}, tuple(notes), _review)
    if reweight is not None:
        theirs = record_of(reweight).identity
        if found := replace(
            theirs,
            settings=replace(
                theirs.settings, lags=settings.lags, quantities=settings.quantities, indicator=settings.indicator
            ),
        ).differences(job.identity):
            raise InputError(
                f"The moments given as reweight= differ in {'; '.join(found)}. Make them with the same functions."
            )
    return job


def _parameters(moments: DgaMoments, lags: Sequence[int]) -> dict[str, Any]:
    if {"rate", "backward_committor"} & set(moments.quantities):
        moments._require("stationary", lags[0], "AB")
    found = {}
    for lag in lags:
        solved, reasons = estimates(moments, lag)
        for reason in reasons:
            warn(f"{reason} What is weighted by π cannot all be given at this lag.")
        if solved:
            found[str(lag)] = solved
    return {
        "source": term_digest(a for solved in found.values() for a in solved.values() if a is not None),
        "estimates": found,
    }


def _borrowed(other: DgaMoments, setup: Setup, lags: Sequence[int]) -> dict[str, Any]:
    needed = {"stationary"} | ({"committor"} if "rate" in setup.quantities else set())
    if missing := sorted(needed - set(other.quantities)):
        raise InputError(f"The moments given as reweight= lack {listing(missing)}. Add that to their quantities=.")
    lender = like(other, record_of(other), terms_of(other))
    lender._setup = setup
    return {**_parameters(lender, [stored_lag(other, lag) for lag in lags]), "given": True}


def _review(record: Record) -> None:
    visits = record.terms.get(f"visits/{record.settings.lags[0]}")
    for state in "AB":
        if visits and state in record.attachments["setup"].roles and not visits[state] and not record.shards:
            warn(f"State {state} is never visited: it holds 0 of the {visits['frames']:,} frames.")
