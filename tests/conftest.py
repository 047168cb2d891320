import gc
import os
import sys
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

REAL_DATA = Path(os.environ.get("KOOPSTREAM_DATA", Path(__file__).parents[2] / "shared" / "data")).resolve()
_clients = []  # that of the running cluster, if any

settings.register_profile(
    "quick",
    max_examples=int(os.environ.get("EXAMPLES", 40)),
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")
# No test has any business with a cloud's metadata service.
os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
gc.set_threshold(50_000, 20, 20)  # by default, the collector keeps going through all that the imports made


def pytest_collection_modifyitems(items):
    """Start the longest tests first, so that no worker waits for them. Before them come those that share a cluster."""
    longest = ("test_tutorial.py", "test_docs.py")
    items.sort(key=lambda item: ("client" not in item.fixturenames, item.path.name not in longest))


def _loopback_only(event, arguments):
    if event == "socket.connect" and isinstance(arguments[1], tuple):
        assert arguments[1][0] in ("127.0.0.1", "::1", "localhost"), f"a test tried to reach {arguments[1]}"


sys.addaudithook(_loopback_only)


@pytest.fixture(scope="session")
def real_data():
    """The folder of real files, which are not part of the repository."""
    if not (REAL_DATA / "alanine").is_dir():
        pytest.skip("the real data is absent; set KOOPSTREAM_DATA to its folder")
    return REAL_DATA


@pytest.fixture(scope="session")
def alanine(real_data):
    """The alanine dipeptide runs, as mdtraj reads them."""
    import mdtraj

    folder = real_data / "alanine"
    return [mdtraj.load(folder / f"trajectory-{i}.dcd", top=str(folder / "ala2.pdb")) for i in range(10)]


@pytest.fixture
def cli(tmp_path, monkeypatch):
    """Run a command in this process, in an empty folder."""
    from click.testing import CliRunner

    from koopstream.cli import main

    monkeypatch.chdir(tmp_path)

    def run(*arguments, status=0):
        result = CliRunner().invoke(main, [str(argument) for argument in arguments], catch_exceptions=False)
        assert result.exit_code == status, result.output
        return result

    return run


def _sketch(figure, target, **_):
    if not figure.get_gid():  # once for all its formats
        figure.set_gid("drawn")
        figure.set_layout_engine("none")
        figure.draw_without_rendering()
    if isinstance(target, str | Path):
        Path(target).touch()


@pytest.fixture(autouse=True)
def _sketched_figures(request, monkeypatch):
    """Draw each saved figure once, with no layout or pixels. Rendering is half the time of a small study."""
    if not request.node.get_closest_marker("rendered"):
        monkeypatch.setattr("matplotlib.figure.Figure.savefig", _sketch)


@pytest.fixture
def hasty(monkeypatch):
    """For tests of what a study does with its files: no figures, and few resamples, which are most of its time."""
    monkeypatch.setattr("koopstream.studies.report.page.Page.picture", lambda *_: None)
    monkeypatch.setattr("koopstream.kinetics.kinetics._RESAMPLES", 2)
    monkeypatch.setattr("koopstream.kinetics.rate_fit._RESAMPLES", 10)


@pytest.fixture
def client():
    from distributed import Client, LocalCluster

    if not _clients:
        addresses = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": "127.0.0.1:0"}
        _clients.append(Client(LocalCluster(n_workers=2, threads_per_worker=1, **addresses), set_as_default=False))
    return _clients[0]


def pytest_runtest_teardown(nextitem):
    """Tests in a row share the cluster. An idle one would keep polling."""
    if _clients and (nextitem is None or "client" not in nextitem.fixturenames):
        with _clients[0].cluster:
            _clients.pop().close()
