"""Flags that several commands share. They carry the names of the Python options."""

import inspect
import json
import math
import re
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import is_dataclass
from typing import Any

import click
import numpy as np

from ..base.errors import InputError, optional
from ..base.files import PathLike
from ..base.progress import showing_progress
from ..data.angles import TrigLike
from ..data.features.featurizer import NAMED
from ..data.opening import CHECKS, open
from ..data.trajectories import Trajectories
from ..engine.options import DEFAULT_CHECKPOINT
from ..engine.store.result import load
from ..linear.compression import Compression

_MOST_IN_RANGE = 2_000_000
Decorator = Callable[[Any], Any]


def _for_all_bars(context: click.Context, _: object, show: bool | None) -> bool | None:
    context.with_resource(showing_progress(show))
    return show


def together(*decorators: Decorator) -> Decorator:
    def apply(command: Any) -> Any:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return apply


def number_or(word: str, advice: str = "") -> Callable[[str], float | str]:
    def convert(text: str) -> float | str:
        try:
            return word if text == word else float(text)
        except ValueError:
            raise click.BadParameter(f"{text!r} is neither a number nor {word}.{advice}") from None

    convert.__name__ = f"number|{word}"
    return convert


def whole_numbers(text: str) -> list[int]:
    """Read "1,2,5" or "10-100:10"."""
    numbers: list[int] = []
    for item in text.split(","):
        limits, _, step = item.partition(":")
        first, _, last = limits.partition("-")
        try:
            if not (found := range(int(first), int(last or first) + 1, int(step or 1))) or found[_MOST_IN_RANGE:]:
                raise ValueError
            numbers += found
        except ValueError:
            raise click.BadParameter(f"{text!r} is not a list of whole numbers, such as 1,2,5 or 10-100:10.") from None
    return numbers


def column_list(text: str) -> list[int | str]:
    """Read names, patterns, numbers and ranges of numbers, set apart by commas."""
    columns: list[int | str] = []
    for item in map(str.strip, text.split(",")):
        if not item.replace("-", "", 1).isdigit():
            columns.append(item)
        else:
            columns += [int(item)] if item[0] == "-" else whole_numbers(item)
    return columns


def angle_list(text: str) -> TrigLike:
    """Read "auto", or columns that may each have a period after a colon."""
    if text == "auto":
        return True
    angles: dict[str | int, float | None] = {}
    for item in text.split(","):
        match = re.fullmatch(r"(.+):(\d+\.?\d*)", item.strip())
        angles |= dict.fromkeys(column_list(match[1] if match else item), float(match[2]) if match else None)
    return angles


unchecked_flag = click.option(
    "--unchecked",
    multiple=True,
    type=click.Choice(CHECKS),
    help="Turn off a heuristic check that wrongly refuses your input.",
)
opening_flags = together(
    click.option("--datasets", multiple=True, metavar="PATTERN", help="Arrays to take from HDF5, Zarr or NPZ."),
    click.option("--parts", metavar="PATTERN", help="Join files that differ only in this name, such as 'results*'."),
    click.option(
        "--columns", type=column_list, metavar="LIST", help="Features to keep: names, patterns or numbers from 0."
    ),
    click.option(
        "--trig",
        type=angle_list,
        metavar="LIST",
        help="Angles to turn into cos and sin: 'auto' for those marked periodic, or such as phi,psi or phi:360.",
    ),
    click.option(
        "--top",
        multiple=True,
        metavar="FILE",
        help="Topology of MD files; or one for each argument, in order. Default: the only one beside them.",
    ),
    click.option(
        "--system", multiple=True, metavar="NAME", help="A name for each argument, in order. Default: by topology."
    ),
    click.option("--select", metavar="ATOMS", help="Atoms to keep, such as 'protein'."),
    click.option(
        "--features",
        multiple=True,
        metavar="NAMES",
        help=f"What to compute from MD files: {', '.join(NAMED)}. With options: \"distances select='name CA'\".",
    ),
    click.option("--whole/--no-whole", default=True, help="Make molecules whole before any feature. Default: yes."),
    click.option("--length-unit", metavar="UNIT", help="Unit of coordinates in plain arrays: nm or angstrom."),
    click.option("--resolution", type=float, help="Round features to multiples of this, to sum them faster."),
    click.option("--join", is_flag=True, help="Each argument is one trajectory, split over the files it matches."),
    click.option("--skip", default=0, help="Frames to leave out at the start of each trajectory."),
    click.option("--stride", default=1, help="Use every n-th frame; lags count those."),
    click.option(
        "--dt", type=number_or("auto", " Write the unit apart: --dt 1 --unit ps."), help="Time between stored frames."
    ),
    click.option("--unit", help="Unit of --dt, such as ps."),
    click.option(
        "--layout", type=click.Choice(["trajectories", "frames"]), help="What the first axis of a 3-D array counts."
    ),
    click.option("--allow-missing", is_flag=True, help="Read unwritten chunks as the fill value."),
    click.option(
        "--ignore-time", is_flag=True, help="Take frames and files as evenly spaced, whatever their time stamps."
    ),
    unchecked_flag,
)
input_flags = together(
    opening_flags,
    click.option("--compress", metavar="FILE", help="Apply this result of `koopstream compress` to the features."),
)
threads_flag = click.option("--threads", type=int, help="Number of threads. Default: the cores this process may use.")
progress_flag = click.option(
    "--progress/--no-progress", default=None, callback=_for_all_bars, help="Show progress. Default: on a terminal."
)
overwrite_flag = click.option("--overwrite", is_flag=True, help="Replace what is there.")
json_flag = click.option("--json", "as_json", is_flag=True, help="Print JSON, for programs.")
memory_flag = click.option(
    "--memory", metavar="SIZE", help="Budget for buffers and partial sums. By default 1GB, and more on many cores."
)
skip_flag = click.option("--skip-nonfinite", is_flag=True, help="Drop the pairs that touch a NaN or an infinity.")
verify_flag = click.option(
    "--verify/--no-verify", default=True, help="Check the old frames of inputs that have changed. Default: yes."
)
scheduler_flag = click.option("--scheduler", metavar="ADDRESS", help="Run on this dask.distributed cluster.")
local_flags = together(
    overwrite_flag,
    click.option("--checkpoint-every", default=float(DEFAULT_CHECKPOINT), metavar="SECONDS", show_default=True),
    threads_flag,
    memory_flag,
    progress_flag,
    verify_flag,
)
lags_flag = click.option(
    "--lags", required=True, type=whole_numbers, metavar="LIST", help="Lags, in frames: 1,2,5 or 10-100:10."
)
folder_flags = together(
    skip_flag, scheduler_flag, overwrite_flag, threads_flag, memory_flag, progress_flag, verify_flag, json_flag
)
stream_flags = together(skip_flag, scheduler_flag, local_flags)
run_flags = together(
    click.option("--folds", default=1, help="Split the data into this many parts, for scores and error bars."),
    click.option("--shard", metavar="I/N", help="Sum one share of the job, for a job array; then merge."),
    stream_flags,
)


def refuse(names: Collection[str], where: str) -> None:
    """Refuse the flags of these options, if they were typed, since they would be ignored."""
    context = click.get_current_context()
    for option in context.command.params:
        is_typed = context.get_parameter_source(option.name or "") is click.core.ParameterSource.COMMANDLINE
        if is_typed and isinstance(option, click.Option) and option.name in names:
            raise InputError(f"{option.opts[0]} does not apply {where}. Leave it out.")


def grouped(arguments: Sequence[str], join: bool) -> list[Any]:
    return [[argument] if join else argument for argument in arguments]


def given_input_options(options: dict[str, Any]) -> dict[str, Any]:
    """Take the options of `open` out of `options`, and return those that differ from its defaults."""
    defaults = inspect.signature(open).parameters
    taken = {name: options.pop(name) for name in defaults if name in options and name not in ("store", "client")}
    return {name: value for name, value in taken.items() if value not in ((), None, defaults[name].default)}


def open_inputs(inputs: Sequence[str], options: dict[str, Any], store: PathLike | None = None) -> Trajectories:
    """Open the inputs, taking the input flags out of `options`. `store` may know where their frames lie."""
    given = given_input_options(options)
    store, client = store or options.get("store"), options.get("client")
    data = open(grouped(inputs, options.pop("join")), store=store, client=client, **given)
    return compressed(data, options.pop("compress"))


def compressed(data: Trajectories, path: str | None) -> Trajectories:
    if path is None:
        return data
    if not isinstance(compression := load(path), Compression):
        raise InputError(f"--compress takes a file from `koopstream compress`, and {path} holds something else.")
    return compression(data)


@contextmanager
def dask_client(address: str | None) -> Iterator[Any]:
    if address is None:
        yield None
        return
    distributed = optional("distributed", "--scheduler", "dask[distributed]")
    try:
        client = distributed.Client(address)
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers at {address} ({error}). Check the address.") from error
    with client:
        yield client


def _plain(value: Any) -> Any:
    """Convert for strict JSON, which has no NaN or infinity: both become null."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if is_dataclass(value):
        value = vars(value)
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def echo_json(value: Any) -> None:
    click.echo(json.dumps(_plain(value), allow_nan=False))
