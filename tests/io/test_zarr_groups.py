"""Listing Zarr groups that are consolidated or remote."""

import http.server
import shutil
import threading
from functools import partial

import numpy as np
import pytest
import zarr

import koopstream as ks

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("status", [200, 403, 404])
def test_stale_consolidated_metadata_serves_only_where_listing_fails(tmp_path, version, status):
    path = tmp_path / "x.zarr"
    first = zarr.create_array(path, name="runs/0", data=np.ones((5, 2)), zarr_format=version)
    stale = zarr.consolidate_metadata(path)
    first.append(np.ones((2, 2)))
    zarr.create_array(path, name="runs/1", data=np.ones((3, 2)), zarr_format=version)
    assert ks.open(path).lengths == ks.open(stale).lengths == [7, 3]
    assert ks.open(stale["runs/0"]).lengths == [7]

    class Handler(http.server.SimpleHTTPRequestHandler):
        def list_directory(self, path):
            return super().list_directory(path) if status == 200 else self.send_error(status)

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), partial(Handler, directory=tmp_path)) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            runs = ks.open(f"http://127.0.0.1:{server.server_port}/x.zarr").load()
        finally:
            server.shutdown()
    assert [run.sum() for run in runs] == ([14, 6] if status == 200 else [14])


def test_a_store_deleted_after_opening_is_named(tmp_path):
    zarr.create_array(tmp_path / "x.zarr", data=np.ones((5, 2)))
    data = ks.open(tmp_path / "x.zarr", allow_missing=True)
    shutil.rmtree(tmp_path / "x.zarr")
    with pytest.raises(ks.InputError, match=r"x\.zarr was moved or deleted"):
        data.load()
