"""The script of public calls that repeats a study. Whatever the user typed goes in as a literal."""

import os
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..data.trajectories import Trajectories
from ..engine.options import StreamOptions
from .analysis import Analysis
from .coordinates import FOLDS
from .feature_stores import Featurized
from .states import SAMPLE

_HEAD = '''"""Repeats the study and writes nothing. A new study rewrites it, so edit a copy in this folder."""

from pathlib import Path

import koopstream as ks

here = Path(__file__).parent
'''


def _literal(value: Any, is_path: bool = False) -> Any:
    """Return a value of plain types, whose repr is a literal; raise TypeError for any other."""
    if isinstance(value, list | tuple):
        return [_literal(item, is_path) for item in value]
    if is_path and isinstance(value, str | os.PathLike):
        return value if "://" in str(value) else os.path.abspath(os.path.expanduser(value))
    if isinstance(value, dict):
        return {_literal(key): _literal(item) for key, item in value.items()}
    if is_path or not (value is None or type(value) in (str, int, float, bool)):
        raise TypeError(value)
    return value


def opening_call(inputs: object, options: Mapping[str, Any]) -> str | None:
    """Return the call that opens the inputs, unless they are objects that no text can name."""
    try:
        arguments = [repr(_literal(inputs, is_path=True))]
        for name, value in options.items():
            if name != "storage_options":  # they may hold a password
                arguments.append(f"{name}={_literal(value, name == 'top')!r}")
    except TypeError:
        return None
    return f"ks.open({', '.join(arguments)})"


def _as_ranges(numbers: list[int]) -> str:
    stretches = np.split(numbers, np.flatnonzero(np.diff(numbers) != 1) + 1)
    return f"[{', '.join(f'*range({each[0]}, {each[-1] + 1})' for each in stretches)}]"


def _from_stores(stored: Featurized, chosen: Trajectories, call: str | None) -> list[str]:
    lines = [f"# These features came from: {call}"] if call else []
    paths = ", ".join(f'here / "features" / {path.name!r}' for path in stored.stores)
    lines.append(f"data = ks.open([{paths}], dt={stored.data.dt!r}, unit={stored.data.unit!r})")
    if stored.places is not None:
        lines.append(f"data = data[{_as_ranges(stored.places)}]  # the latest copy of each run, in the inputs' order")
    if chosen.n_features < stored.data.n_features:
        patterns = dict.fromkeys(re.sub(r"^((?:cos |sin )?\S+ ).*", r"\1*", name) for name in chosen.feature_names)
        lines.append(f"data = ks.open(data, columns={list(patterns)!r})")
    return lines


def script_text(
    analysis: Analysis, stored: Featurized | None, call: str | None, seed: int, options: StreamOptions
) -> str:
    linear, model, sets = analysis.coordinates.linear, analysis.coordinates.model, analysis.kinetics.sets
    if stored is not None:
        lines = _from_stores(stored, linear.original, call)
    else:
        lines = [f"data = {call}" if call else "data = None  # The study was given an object. Open the same data here."]
    if linear.compression_store is not None:
        lines.append(
            f'data = data.map(ks.load(here / "stores" / {linear.compression_store.name!r}))  # from ks.compress'
        )
    states, lag = analysis.states, analysis.kinetics.survey.model.lag
    dim = states.centres.shape[1] if states.centres is not None else 0
    skipping = ", skip_nonfinite=True" if options.get("skip_nonfinite") else ""
    lines += [
        "",
        f"tica = ks.tica(ks.accumulate(data, lags={model.lag}{skipping}))",
        f'modes = tica.transform(data, dim={dim}, scaling="kinetic")',
        f"states = ks.basis.KMeans({states.n_states}, sample={SAMPLE}, seed={seed}).fit(modes)",
        f"counts = ks.count(modes, states, lags={analysis.counts.lags}, folds={FOLDS}{skipping})",
        "print(ks.implied_timescales(counts))",
        "",
        f"markov = ks.msm(counts, lag={lag})",
        "print(markov)",
    ]
    if sets is not None:
        n_sets = len(sets.found.sets)
        lines += [
            f"sets = ks.metastable(markov, {n_sets})",
            "print(sets)",
            f"print(ks.bootstrap(lambda c: ks.metastable(ks.msm(c, lag={lag}), {n_sets}).populations, counts, n=100))",
        ]
    return _HEAD + "\n".join(lines) + "\n"
