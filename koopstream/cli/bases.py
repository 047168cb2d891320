"""The flags that turn `koopstream accumulate` into counting or DGA."""

from contextlib import suppress
from typing import Any

import click

from .. import basis as bases
from .. import dga
from ..base.errors import InputError, collecting_warnings
from ..base.options import check_lag_list
from ..data.columns import ColumnsLike, find_columns
from ..data.trajectories import Trajectories
from ..dga.learned import LearnedStates
from ..dga.regions import parse
from ..engine.options import StreamOptions
from ..engine.store import codec
from ..engine.store.record import Record
from ..engine.store.result import Result
from ..io.results import is_result
from ..linear.accumulate import accumulate
from ..markov.count import count
from . import options as flags

_KINDS: dict[str, Any] = {
    "kmeans": bases.KMeans,
    "kcenters": bases.KCenters,
    "upgma": bases.UPGMA,
    "bins": bases.Bins,
    "diffusion": bases.DiffusionMap,
}
_PLAIN_BASIS = "kmeans:100"  # the default where none is learned
_LEARNED = "learned"

basis_flags = flags.together(
    click.option(
        "--states",
        metavar="KIND:N",
        help="Count transitions between kmeans:N, kcenters:N, upgma:N or bins:N, or labels.",
    ),
    click.option(
        "--A",
        "A",
        metavar="REGION",
        help="The start region, such as '-1 < psi < 0.5', 'arc(psi, 2, -2.5)' or 'ball(x=0, y=1, radius=0.2)'.",
    ),
    click.option(
        "--B",
        "B",
        metavar="REGION",
        help="The end region, written like --A or as \"min('closest*') > 1\". Regions combine with and, or, not.",
    ),
    click.option(
        "--basis",
        metavar="KIND:N",
        help="For --A and --B: kmeans:N and the like, diffusion:N, or learned (the default for several features).",
    ),
    click.option(
        "--basis-columns", type=flags.column_list, metavar="LIST", help="The features that --states or --basis use."
    ),
    click.option("--quantities", metavar="LIST", help="For --A and --B, such as committor,mfpt. Default: all."),
    click.option("--delay", default=0, help="For --A and --B: let the basis see this many more frames."),
    click.option(
        "--memory-terms",
        type=int,
        help="For --A and --B: use the published formula with this many memory terms, unchecked.",
    ),
)


def _stored_basis(options: dict[str, Any], reweight: Any) -> Any:
    """Return what a store was started with: fitted anew to data that has grown, it would be another job."""
    record = reweight.record if isinstance(reweight, Result) else None
    if record is None and is_result(options["store"]) and not options["overwrite"]:
        record = codec.read(options["store"], lazy=True)
    if not isinstance(record, Record):
        return None
    attached = record.attachments
    dga_functions = getattr(attached.get("setup"), "functions", {})
    return attached.get("states") or attached.get("basis") or dga_functions.get("basis")


def fitted_basis(recipe: str, columns: ColumnsLike | None, data: Trajectories, stored: Any) -> Any:
    """Fit what a recipe such as "kmeans:100" asks for, unless `stored` was made from the same recipe."""
    kind, _, size = recipe.partition(":")
    if kind == _LEARNED:
        raise InputError("Write --basis learned, with --A and --B and without a size: it chooses its own.")
    if kind not in _KINDS or not size.isdigit():
        raise InputError(
            f"{recipe!r} is not understood. Write a kind ({', '.join(_KINDS)}) and a size, such as kmeans:100. "
            "For rates there is also --basis learned."
        )
    wanted = _KINDS[kind](int(size), columns=columns).bind(data.feature_names)
    if type(stored) is type(wanted) and stored.n == wanted.n and repr(stored.columns) == repr(wanted.columns):
        return stored
    return wanted.fit(data)


def _learned(
    data: Trajectories,
    columns: ColumnsLike | None,
    delay: int,
    stored: Any,
    regions: dict[str, Any],
    options: dict[str, Any],
) -> LearnedStates:
    """Learn a basis at the shortest lag, unless `stored` was learned from the same features."""
    if len(regions) < 2:
        raise InputError("--basis learned follows the committor, so it needs both --A and --B.")
    names = data.delay(delay).feature_names
    wanted = names if columns is None else [names[column] for column in find_columns(columns, names)]
    if isinstance(stored, LearnedStates) and list(stored.feature_names) == wanted:
        return stored
    shared = {
        name: options[name] for name in ("weights", "path_weights", *StreamOptions.__annotations__) if name in options
    }
    return dga.learn_basis(
        data, min(check_lag_list(options["lags"])), columns=columns, delay=delay, **regions, **shared
    )


def _default_basis(
    data: Trajectories,
    columns: ColumnsLike | None,
    delay: int,
    stored: Any,
    regions: dict[str, Any],
    options: dict[str, Any],
) -> Any:
    """Learn the states where some features may be irrelevant, unless the store was started with others."""
    embedded = data.delay(delay)
    n_used = embedded.n_features if columns is None else len(find_columns(columns, embedded.feature_names))
    if n_used > 1 and len(regions) == 2 and (stored is None or isinstance(stored, LearnedStates)):
        # With too little to learn from, plain states serve. Any other fault is met again by the job itself.
        with suppress(InputError), collecting_warnings(mute=True):
            return _learned(data, columns, delay, stored, regions, options)
    return fitted_basis(_PLAIN_BASIS, columns, embedded, stored)


def run_job(
    data: Trajectories,
    states: str | None,
    A: str | None,
    B: str | None,
    basis: str | None,
    basis_columns: ColumnsLike | None,
    quantities: str | None,
    delay: int,
    memory_terms: int | None,
    symmetric: bool,
    reweight: Any,
    **options: Any,
) -> Result:
    """Run the kind of job that the flags ask for."""
    is_dga = bool(A or B)
    has_dga_flags = basis or quantities or delay or memory_terms or (basis_columns and not states)
    if has_dga_flags and not is_dga:
        raise InputError("--basis, --basis-columns, --quantities, --delay and --memory-terms need --A or --B.")
    if not (is_dga or states):
        return accumulate(data, symmetric=symmetric, reweight=reweight, **options)

    borrows_weights = is_dga and isinstance(reweight, Result)  # from another store
    if symmetric or (reweight and not borrows_weights) or (states and is_dga):
        raise InputError("--states, and --A with --B, go neither with each other nor with --symmetric or --reweight.")
    stored = _stored_basis(options, reweight)
    if states:
        if states.startswith("diffusion"):
            raise InputError("A diffusion map has no states to count. Use kmeans, kcenters, upgma or bins.")
        if states == "labels":
            return count(data, None, **options)
        return count(data, fitted_basis(states, basis_columns, data, stored), **options)

    regions: dict[str, Any] = {}
    if A:
        regions["A"] = parse(A).bind(data.feature_names)
    if B:
        regions["B"] = parse(B).bind(data.feature_names)
    if basis == _LEARNED:
        fitted = _learned(data, basis_columns, delay, stored, regions, options)
    elif basis:
        fitted = fitted_basis(basis, basis_columns, data.delay(delay), stored)
    else:
        fitted = _default_basis(data, basis_columns, delay, stored, regions, options)
    wanted = quantities.replace("-", "_").split(",") if quantities else None
    return dga.accumulate(
        data,
        fitted,
        quantities=wanted,
        delay=delay,
        memory_terms=memory_terms,
        reweight=reweight or None,
        **regions,
        **options,
    )
