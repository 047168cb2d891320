"""Cutting spans."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from koopstream.data.spans import Spans, whole_spans


@given(st.lists(st.integers(0, 50), min_size=1, max_size=8), st.integers(1, 40), st.integers(1, 9), st.integers(0, 5))
def test_cuts_cover_every_frame_once_and_resume_alike(lengths, size, chunk, overhead):
    def groups(spans):
        return list(spans.cut(size, lambda _, frame: frame - frame % chunk, overhead))

    spans = Spans.from_table(whole_spans(np.array(lengths)).as_table())
    found = groups(spans)
    frames = [(i, t) for group in found for i, start, stop in group for t in range(start, stop)]
    assert frames == [(i, t) for i, length in enumerate(lengths) for t in range(length)]
    assert all(0 < group.n_frames <= size for group in found)
    for index, group in enumerate(found):
        spans.start[group.trajectory] = group.stop
        assert [list(g) for g in groups(spans)] == [list(g) for g in found[index + 1 :]]
