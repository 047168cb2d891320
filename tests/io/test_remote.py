"""Zarr stores behind a URL."""

import functools
import http.server
import shutil
import threading

import numpy as np
import pytest
import zarr
from twins import assert_same, slow_process

import koopstream as ks
from koopstream.io.arrays import zarr_stores


@pytest.fixture
def bucket(tmp_path):
    """An S3 server with a Zarr group in it, which fails the next `failures[0]` requests for chunks."""
    import s3fs
    from moto.server import DomainDispatcherApplication, create_backend_app
    from werkzeug.serving import make_server

    backend, failures = DomainDispatcherApplication(create_backend_app), [0]

    def application(environment, respond):
        if failures[0] > 0 and "/c/" in environment["PATH_INFO"]:
            failures[0] -= 1
            respond("409 Conflict", [("Content-Length", "0")])  # one that the S3 client does not retry by itself
            return [b""]
        return backend(environment, respond)

    server = make_server("127.0.0.1", 0, application, threaded=True)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    options = {
        "key": "test",
        "secret": "test",
        "endpoint_url": f"http://127.0.0.1:{server.port}",
        "client_kwargs": {"region_name": "eu-west-1"},
    }
    files, runs = s3fs.S3FileSystem(**options), slow_process([900, 500])
    for index, run in enumerate(runs):
        zarr.create_array(
            tmp_path / "x.zarr", name=f"run{index}", data=run, chunks=(100, 3), shards=(300, 3) if index else None
        )
    files.mkdir("bucket")
    for path in (tmp_path / "x.zarr").rglob("*"):
        if path.is_file():
            files.pipe(f"bucket/{path.relative_to(tmp_path)}", path.read_bytes())
    yield files, options, runs, failures
    files.rm("bucket", recursive=True)  # all servers of a process share their buckets
    server.shutdown()


def test_zarr_on_s3(bucket, monkeypatch):
    files, options, runs, failures = bucket
    monkeypatch.setattr(zarr_stores, "RETRY_PAUSES", (0.01,) * 4)
    data = ks.open("s3://bucket/x.zarr", storage_options=options)
    failures[0] = 3
    assert_same(ks.accumulate(data, 2), ks.accumulate(runs, 2))
    assert failures[0] <= 0
    failures[0] = 10_000
    with pytest.raises(ks.InputError, match="after 5 tries"):
        ks.accumulate(data, 2)
    failures[0] = 0
    files.rm("bucket/x.zarr/run0/c/3/0")
    with pytest.raises(ks.InputError, match="lacks chunk run0/c/3/0"):
        ks.accumulate(data, 2)
    with pytest.raises(ks.InputError, match="no Zarr array or group"):
        ks.open("s3://bucket/typo.zarr", storage_options=options)


def test_a_cached_listing_hides_no_new_run(bucket):
    files, options, _, _ = bucket
    assert ks.open("s3://bucket/x.zarr", storage_options=options).lengths == [900, 500]
    for key in files.find("bucket/x.zarr/run1"):
        files.pipe(key.replace("run1", "run2"), files.cat(key))
    assert ks.open("s3://bucket/x.zarr", storage_options=options).lengths == [900, 500, 500]


@pytest.mark.filterwarnings("ignore:Consolidated")
@pytest.mark.parametrize("version", [2, 3])
def test_a_server_that_ignores_ranges_and_forbids_what_it_lacks(tmp_path, version):
    (frames,) = slow_process([400])

    class Handler(http.server.SimpleHTTPRequestHandler):
        def send_error(self, code, *_):
            super().send_error(403)

        def list_directory(self, path):
            self.send_error(403)

    layout = {"chunks": (50, 3), "shards": (200, 3) if version == 3 else None, "zarr_format": version}
    zarr.create_array(tmp_path / "x.zarr", name="run0", data=frames, **layout)
    zarr.consolidate_metadata(tmp_path / "x.zarr")
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), functools.partial(Handler, directory=tmp_path)) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            np.testing.assert_array_equal(ks.open(f"http://127.0.0.1:{server.server_port}/x.zarr").load()[0], frames)
            with pytest.raises(ks.InputError, match="403"):
                ks.open(f"http://127.0.0.1:{server.server_port}/other.zarr")
        finally:
            server.shutdown()


def test_a_folder_that_macos_has_zipped(tmp_path):
    zarr.create_array(tmp_path / "all" / "x.zarr", data=np.ones((9, 2)))
    (tmp_path / "all/__MACOSX/x.zarr").mkdir(parents=True)
    (tmp_path / "all/__MACOSX/x.zarr/._zarr.json").write_bytes(b"\0\5")
    assert ks.open(shutil.make_archive(tmp_path / "x.zarr", "zip", tmp_path / "all")).lengths == [9]
