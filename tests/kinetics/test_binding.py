"""Rate constants of binding, against exact rates."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import expm
from twins import markov_chain, quietly

import koopstream as ks
from koopstream.base.facts import POOLED
from koopstream.kinetics.rate_model import with_doubt

# From the bulk (0) through an encounter complex (1) to the pocket (2), per ns.
RATES = np.array([[-0.01, 0.01, 0], [0.03, -0.05, 0.02], [0, 0.004, -0.004]])


def counts_of(length=10_000, **clock):
    runs = markov_chain(expm(RATES), 20, length)
    return runs, ks.count(ks.open(runs, **clock), None, [1, 2, 5], folds=20)


def test_an_intermediate_lies_on_the_way_and_counts_for_neither_end(tmp_path):
    runs, counts = counts_of(dt=1, unit="ns")
    model = ks.rate_model(counts)
    bulk, _, pocket = model(np.arange(3)).tolist()
    ks.binding(model, bound=pocket, bulk=bulk, concentration=0.01).save(tmp_path / "binding.h5")
    found = ks.load(tmp_path / "binding.h5")
    exact = {"k_on": 1e9 / 300 / 0.01, "k_off": 1e9 / 450, "free_energy": -np.log(5 / 3 / 0.01)}
    for name, value in exact.items():
        low, high = getattr(found, f"{name}_interval")
        assert low < value < high and getattr(found, name) == pytest.approx(value, rel=0.12)
    counted = sum((np.diff(run[run != 1]) == 2).sum() for run in runs)
    assert found.n_on == pytest.approx(counted, rel=0.1) and found.doubt is None and "k_off" in repr(found)

    sets = ks.metastable(ks.msm(counts, 1), 3)
    both, twin = (ks.binding(each, bound=each(np.array([1, 2])), concentration=0.01) for each in (model, sets))
    assert (both.k_on, both.k_off) == pytest.approx((twin.k_on, twin.k_off), rel=0.08)
    assert both.k_on == pytest.approx(1e9, rel=0.1)


def test_few_events_are_doubted():
    with quietly():
        model = ks.rate_model(counts_of(45, dt=1, unit="ns")[1], 3)
    found = ks.binding(model, bound=int(model(np.array([2]))[0]), concentration=1)
    assert found.doubt is not None and np.isnan([found.k_on, found.k_off, found.n_on]).all() and found.fitted.k_on > 0


def test_a_doubt_of_the_model_is_one_of_its_rate_constants():
    model = with_doubt(ks.rate_model(counts_of(1000, dt=1, unit="ns")[1]), POOLED)
    assert ks.binding(model, bound=0, concentration=1).doubt == POOLED


def test_few_events_are_doubted_even_in_a_resolved_model():
    model = ks.rate_model(counts_of(1000, dt=1, unit="ns")[1])
    rarely = replace(model, _time_in_sets=model._time_in_sets / 30)
    assert rarely.resolved.all() and "cross" in ks.binding(rarely, bound=0, bulk=1, concentration=1).doubt.reason


@pytest.mark.parametrize(
    ("clock", "options", "message"),
    [
        ({}, {"bound": 0}, "need real times"),
        ({"dt": 1, "unit": "ps"}, {"bound": [0, 1, 2]}, "must each have a set"),
        ({"dt": 1, "unit": "ps"}, {"bound": 0, "bulk": [0, 1]}, "share none"),
        ({"dt": 1, "unit": "ps"}, {"bound": 3}, "bound must be"),
    ],
)
def test_bad_input(clock, options, message):
    with pytest.raises(ks.InputError, match=message):
        ks.binding(ks.metastable(ks.msm(counts_of(500, **clock)[1], 1), 3), concentration=1, **options)
