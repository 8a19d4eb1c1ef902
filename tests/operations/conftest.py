"""Servers on loopback, which all of these tests share."""

import os
import sys
from contextlib import closing
from pathlib import Path

import pytest
import tifffile
from operations.archives import SHAPE, add_photos, products
from operations.prefect_api import Api
from s3_server import s3_server, use_endpoint
from scenes import bowl

import vigpipe


@pytest.fixture(scope="package", autouse=True)
def own_environment(tmp_path_factory):
    """Beyond what the top-level conftest sets for all tests."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PREFECT_SERVER_UI_ENABLED", "false")
        patch.setenv("PREFECT_RUNNER_POLL_FREQUENCY", "1")
        patch.setenv("NO_PROXY", "127.0.0.1")
        patch.setenv("no_proxy", "127.0.0.1")
        if sys.dont_write_bytecode:  # or each of many programs would compile Prefect and SciPy
            patch.delenv("PYTHONDONTWRITEBYTECODE", raising=False)
            patch.setenv("PYTHONPYCACHEPREFIX", str(tmp_path_factory.mktemp("bytecode")))
        yield


@pytest.fixture(scope="package")
def photos(tmp_path_factory):
    """Sixteen photos from two lenses. Tests leave them as they are."""
    folder = tmp_path_factory.mktemp("photos")
    add_photos(folder, range(8))
    return folder


@pytest.fixture(scope="package")
def direct(photos, tmp_path_factory):
    """What a plain local run makes of `photos`."""
    out = tmp_path_factory.mktemp("direct")
    assert set(vigpipe.run(photos, out).catalogue["status"].values) == {"corrected"}
    return products(out)


@pytest.fixture(scope="package")
def flat(tmp_path_factory):
    """A given profile, for the tests that need no estimate."""
    path = tmp_path_factory.mktemp("flat") / "flat.tif"
    tifffile.imwrite(path, bowl(1.0, SHAPE).astype("f4"))
    return path


@pytest.fixture(scope="package")
def moto():
    with s3_server() as server:
        yield server


@pytest.fixture
def bucket(moto, monkeypatch):
    """With the same photos under `photos/`."""
    use_endpoint(monkeypatch, moto.endpoint)
    url = moto.new_bucket()
    add_photos(f"{url}/photos", range(8))
    return url


@pytest.fixture(scope="package")
def prefect_server(own_environment, tmp_path_factory):
    with closing(Api(tmp_path_factory.mktemp("server"))) as api:
        api.start()
        yield api
        from prefect.events.worker import EventsWorker
        from prefect.logging.handlers import APILogWorker

        for worker in APILogWorker, EventsWorker:  # or they would retry as this process exits
            worker.drain_all()


@pytest.fixture
def api(prefect_server, monkeypatch):
    """The server, which flows in this process and the programs that it starts will use."""
    from prefect.settings import PREFECT_API_URL, temporary_settings

    monkeypatch.setenv("PREFECT_API_URL", prefect_server.url)
    with temporary_settings({PREFECT_API_URL: prefect_server.url}):
        yield prefect_server


@pytest.fixture
def brake(tmp_path, monkeypatch):
    """A file. While it exists, the programs that a test starts write slowly after three images."""
    path = tmp_path / "brake"
    path.touch()
    monkeypatch.setenv("BRAKE_FILE", str(path))
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).with_name("brake")), prepend=os.pathsep)
    return path
