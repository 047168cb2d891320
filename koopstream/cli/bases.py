"""The flags that turn `koopstream accumulate` into counting or DGA."""

from typing import Any

import click

from .. import basis as bases
from .. import dga
from ..base.errors import InputError
from ..data.trajectories import Trajectories
from ..dga.regions import parse
from ..formats.results import is_result
from ..moments import store
from ..moments.record import Record
from ..moments.result import Result, record_of
from ..passes.accumulate import accumulate
from ..passes.count import count
from . import options as flags

_KINDS: dict[str, Any] = {
    "kmeans": bases.KMeans,
    "kcenters": bases.KCenters,
    "upgma": bases.UPGMA,
    "bins": bases.Bins,
    "diffusion": bases.DiffusionMap,
}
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
        help="Such as '-1 < psi < 0.5', 'arc(psi, 2, -2.5)' or 'ball(x=0, y=1, radius=0.2)'.",
    ),
    click.option("--B", "B", metavar="REGION", help="Regions combine with and, or, not. Quote a name that has spaces."),
    click.option(
        "--basis", metavar="KIND:N", help="For --A and --B: kmeans:N and the like, or diffusion:N. Default: kmeans:100."
    ),
    click.option(
        "--basis-columns", type=flags.column_list, metavar="LIST", help="The features that --states or --basis use."
    ),
    click.option("--quantities", metavar="LIST", help="For --A and --B, such as committor,mfpt. Default: all."),
    click.option("--delay", default=0, help="For --A and --B: let the basis see this many more frames."),
)


def _stored_basis(options: dict[str, Any], reweight: Any) -> Any:
    """Return what a store was started with: fitted anew to data that has grown, it would be another job."""
    record = record_of(reweight) if isinstance(reweight, Result) else None
    if record is None and is_result(options["store"]) and not options["overwrite"]:
        record = store.read(options["store"], lazy=True)
    attached = record.attachments if isinstance(record, Record) else {}
    return (
        attached.get("states") or attached.get("basis") or getattr(attached.get("setup"), "functions", {}).get("basis")
    )


def _fitted(recipe: str, columns: Any, data: Trajectories, stored: Any) -> Any:
    kind, _, size = recipe.partition(":")
    if kind not in _KINDS or not size.isdigit():
        raise InputError(
            f"{recipe!r} is not understood. Write a kind ({', '.join(_KINDS)}) and a size, such as kmeans:100."
        )
    wanted = _KINDS[kind](int(size), columns=columns).bind(data.feature_names)
    same = type(stored) is type(wanted) and (stored.n, repr(stored.columns)) == (wanted.n, repr(wanted.columns))
    return stored if same else wanted.fit(data)


def run_job(
    data: Trajectories,
    states: str | None,
    A: str | None,
    B: str | None,
    basis: str | None,
    basis_columns: Any,
    quantities: str | None,
    delay: int,
    symmetric: bool,
    reweight: Any,
    **options: Any,
) -> Result:
    """Run the kind of job that the flags ask for."""
    is_dga = bool(A or B)
    if not is_dga and (basis or quantities or delay or (basis_columns and not states)):
        raise InputError("--basis, --basis-columns, --quantities and --delay need --A or --B.")
    if not (is_dga or states):
        return accumulate(data, symmetric=symmetric, reweight=reweight, **options)
    if symmetric or (reweight and not (is_dga and isinstance(reweight, Result))) or (states and is_dga):
        raise InputError("--states, and --A with --B, go neither with each other nor with --symmetric or --reweight.")
    stored = _stored_basis(options, reweight)
    if states:
        if states.startswith("diffusion"):
            raise InputError("A diffusion map has no states to count. Use kmeans, kcenters, upgma or bins.")
        return count(data, None if states == "labels" else _fitted(states, basis_columns, data, stored), **options)
    regions: dict[str, Any] = {
        name: parse(text).bind(data.feature_names) for name, text in (("A", A), ("B", B)) if text
    }
    fitted = _fitted(basis or "kmeans:100", basis_columns, data.delay(delay), stored)
    wanted = quantities.replace("-", "_").split(",") if quantities else None
    return dga.accumulate(data, fitted, quantities=wanted, delay=delay, reweight=reweight or None, **regions, **options)
