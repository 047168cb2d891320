"""Ranges of a stream that can only be read forwards."""

from unittest import mock

from hypothesis import given
from hypothesis import strategies as st

from koopstream.io import content
from koopstream.io.handles import files_kept_open


@given(st.lists(st.binary(max_size=9), max_size=12), st.lists(st.tuples(st.integers(0, 70), st.integers(0, 30))))
def test_any_ranges_in_any_order_are_the_streams_own(chunks, ranges):
    with mock.patch.object(content, "_KEPT_BYTES", 7), files_kept_open:
        for start, size in ranges:
            found = content.read_range("stream", lambda: (chunk for chunk in chunks), start, start + size)
            assert found == b"".join(chunks)[start : start + size]
