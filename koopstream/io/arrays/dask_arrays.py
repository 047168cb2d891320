"""Dask arrays. A slice costs as much as the chunks under it, so whole chunks are computed and kept for a while."""

import itertools
import sys
from functools import partial
from typing import Any

import numpy as np

from ...base.errors import InputError
from ..handles import decoded_once
from .chunks import Region, RegionReader
from .memory import as_plain_array


def _futures(array: Any) -> dict[Any, Any]:
    """Return, by key, the parts of an array's graph that a cluster holds."""
    if (distributed := sys.modules.get("distributed")) is None:
        return {}
    layers = [layer for layer in array.dask.layers.values() if layer.is_materialized()]
    return {key: task for layer in layers for key, task in layer.items() if isinstance(task, distributed.Future)}


class DaskReader(RegionReader):
    def __init__(self, array: Any, name: str) -> None:
        self.name, self.array = name, array
        self._take_shape(array.shape, array.dtype)
        self.edges = [np.cumsum([0, *sizes]) for sizes in array.chunks]
        self.stored_chunks = tuple(max(1, *sizes) for sizes in array.chunks)
        self.chunk = self.stored_chunks[0]
        self.held = _futures(array)
        if self.held:
            sys.modules["distributed"].wait(list(self.held.values()))

    def read_region(self, region: Region) -> np.ndarray:
        out = np.empty([stop - start for start, stop in region], self.dtype)
        cells = [
            [(k, k + 1) for k in range(np.searchsorted(edges, start, "right") - 1, np.searchsorted(edges, stop))]
            for edges, (start, stop) in zip(self.edges, region, strict=True)
        ]
        if len(region) > 1 and region[-1] == (0, self.shape[-1]):  # the columns of a frame may share their work
            cells[-1] = [(0, len(self.edges[-1]) - 1)]
        for cell in itertools.product(*cells) if out.size else ():
            values = decoded_once((self.array.name, cell), partial(self._compute, cell))
            source, target = [], []
            for (low, high), edges, (start, stop) in zip(cell, self.edges, region, strict=True):
                first, end = max(start, edges[low]), min(stop, edges[high])
                source.append(slice(first - edges[low], end - edges[low]))
                target.append(slice(first - start, end - start))
            if (part := values[tuple(source)]).shape == out.shape and part.dtype == self.dtype:
                return part
            out[tuple(target)] = part
        return out

    def _compute(self, cell: tuple[tuple[int, int], ...]) -> np.ndarray:
        blocks = self.array.blocks[tuple(slice(*limits) for limits in cell)]
        if self.held:
            blocks = self._with_held_values(blocks)
        # This is one of several threads or workers already.
        values = as_plain_array(blocks.compute(scheduler="synchronous"), self.name)
        if values.shape != blocks.shape:
            raise InputError(f"{self.name} has a chunk of shape {values.shape}, not {blocks.shape}. Mend its chunks=.")
        return values

    def _with_held_values(self, blocks: Any) -> Any:
        """Fetch what the cluster holds. A task that did so instead could wait for ever for the thread that we are."""
        from dask.core import flatten
        from distributed import get_client

        graph = dict(blocks.dask.cull(set(flatten(blocks.__dask_keys__()))))
        if keys := [key for key in graph if key in self.held]:
            client = self.held[keys[0]].client or get_client()
            found = client.sync(client.scheduler.gather, keys=keys) if client.scheduler is not None else {}
            if found.get("status") != "OK":
                raise InputError(f"The cluster no longer holds all of {self.name}. Persist it again.")
            graph |= found["data"]
        return type(blocks)(graph, blocks.name, blocks.chunks, dtype=blocks.dtype)
