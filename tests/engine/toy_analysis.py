"""A whole analysis from outside the package: the geometric median of the frames, by Weiszfeld's iteration."""

from dataclasses import dataclass

import numpy as np

import koopstream as ks
from koopstream.engine.analysis import Analysis
from koopstream.engine.job import Job
from koopstream.engine.options import storing_run
from koopstream.engine.runner import execute
from koopstream.engine.store.result import Result
from koopstream.studies.store_report import add_sections


class Median(Result):
    _kind = "median"

    @property
    def point(self):
        return self.record.parameters["point"]


@dataclass(frozen=True)
class Pull:
    """The sums of a mean in which each frame counts by its nearness to `point`. The first pass has no point."""

    point: np.ndarray | None
    lags = (0,)
    whole_windows = False

    def partial_bytes(self):
        return 1024

    def frame_bytes(self):
        return 64

    def __call__(self, batch):
        frames = batch.pairs(0).at_earlier(batch.frames)
        if self.point is None:
            return {"mean/0": np.r_[frames.sum(axis=0), len(frames)]}
        nearness = 1 / np.linalg.norm(frames - self.point, axis=1)
        return {"pull/0": np.r_[nearness @ frames, nearness.sum()]}


class Weiszfeld(Analysis):
    kind = "median"
    label = "Median"
    lags = (0,)
    most_passes = 100
    later_terms = ("pull",)

    def reduction(self, number, parameters):
        return Pull(parameters.get("point"))

    def next_pass(self, record):
        sums = record.terms.get("pull/0", record.terms["mean/0"])
        point = sums[:-1] / sums[-1]
        return (
            None if np.allclose(point, record.parameters.get("point", np.inf), rtol=0, atol=1e-3) else {"point": point}
        )


@add_sections.register(Median)
def describe(store, page, lag, dim, data):
    page.finding(f"The median is at {store.point[0]:.1f}.")


def median(data, **options):
    return Median(execute(Job(Weiszfeld(), ks.open(data)), storing_run(options)))
