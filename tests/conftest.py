"""Keeps every test, and every process that one starts, on loopback and out of the user's home."""

import atexit
import os
import shutil
import sys
import tempfile
from contextlib import closing

import pytest
from hypothesis import HealthCheck, settings

for name in [name for name in os.environ if name.startswith(("PREFECT_", "AWS_", "DASK_"))]:
    del os.environ[name]
_prefect_home = tempfile.mkdtemp(prefix="vigpipe-prefect-")
atexit.register(shutil.rmtree, _prefect_home, ignore_errors=True)
os.environ |= {
    "PREFECT_HOME": _prefect_home,
    "DO_NOT_TRACK": "1",
    "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
    "PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY": "false",
    "PREFECT_SERVER_UI_ENABLED": "false",
    "PREFECT_RUNNER_POLL_FREQUENCY": "1",
    "NO_PROXY": "127.0.0.1",
    "no_proxy": "127.0.0.1",
    "AWS_ACCESS_KEY_ID": "dummy-access-key",
    "AWS_SECRET_ACCESS_KEY": "dummy-secret-key",
    "AWS_ENDPOINT_URL": "http://127.0.0.1:9",
    "AWS_EC2_METADATA_DISABLED": "true",
    "VIGPIPE_RETRY_SECONDS": "2",
    "OPENBLAS_NUM_THREADS": "1",
    "OMP_NUM_THREADS": "1",
    "MPLBACKEND": "agg",
}

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

ON_PREFECT = {"test_cloud", "test_flows", "test_many_archives", "test_schedules", "test_stopping"}


@pytest.fixture(scope="session", autouse=True)
def bytecode(tmp_path_factory, pytestconfig):
    """Without it, each of the many programs that tests start would compile Prefect and SciPy."""
    with pytest.MonkeyPatch.context() as patch:
        if sys.dont_write_bytecode:
            cache = getattr(pytestconfig, "cache", None)
            folder = cache.mkdir("bytecode") if cache else tmp_path_factory.mktemp("bytecode")
            patch.delenv("PYTHONDONTWRITEBYTECODE", raising=False)
            patch.setenv("PYTHONPYCACHEPREFIX", str(folder))
        yield


@pytest.fixture(scope="session")
def prefect_server(tmp_path_factory):
    from operations.prefect_api import Api
    from prefect.events.worker import EventsWorker
    from prefect.logging.handlers import APILogWorker

    with closing(Api(tmp_path_factory.mktemp("server"))) as api:
        api.start()
        yield api
        for worker in APILogWorker, EventsWorker:  # or they would retry as this process exits
            worker.drain_all()


@pytest.fixture
def api(prefect_server, monkeypatch):
    """The server, which flows in this process and the programs that it starts will use."""
    from prefect.settings import PREFECT_API_URL, temporary_settings

    monkeypatch.setenv("PREFECT_API_URL", prefect_server.url)
    with temporary_settings({PREFECT_API_URL: prefect_server.url}):
        yield prefect_server


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Under xdist a module stays in one process, so that what its tests share is made once.

    Those on Prefect share a server. They are the longest group, so they start first.
    """
    for item in items:
        group = "prefect" if item.path.stem in ON_PREFECT else item.path.stem
        item.add_marker(pytest.mark.xdist_group(group))
    items.sort(
        key=lambda item: (item.path.stem not in ON_PREFECT, item.path.parent.name != "operations")
    )


@pytest.fixture
def plain_report(monkeypatch):
    """Drawing the report is most of a tiny run's time."""
    monkeypatch.setattr("vigpipe.report.render", lambda summary, *_: summary.headline)
