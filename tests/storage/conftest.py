import shutil

import pytest
from s3_server import flaky_proxy, s3_server, use_endpoint
from storage.azure_server import azurite, new_container
from storage.google_server import fake_gcs, new_bucket

from vigpipe.storage import open_store


@pytest.fixture(scope="session")
def moto():
    with s3_server() as server:
        yield server


@pytest.fixture
def bucket(moto, monkeypatch):
    use_endpoint(monkeypatch, moto.endpoint)
    return moto.new_bucket()


@pytest.fixture
def proxy(moto, bucket, monkeypatch):
    """Stands between the test and `bucket`. It fails nothing until its `share` is raised."""
    with flaky_proxy(moto.endpoint, share=0) as running:
        use_endpoint(monkeypatch, running.endpoint)
        yield running


@pytest.fixture(scope="session")
def azure(tmp_path_factory):
    if not shutil.which("azurite-blob"):
        pytest.skip("Azurite is not installed: npm install --global azurite")
    with azurite(tmp_path_factory.mktemp("azurite")) as server:
        yield server


@pytest.fixture(scope="session")
def google():
    with fake_gcs() as server:
        yield server


@pytest.fixture(params=["disk", "s3", "az", "gs"])
def store(request, tmp_path, monkeypatch):
    if request.param == "disk":
        return open_store(str(tmp_path / "store"))
    if request.param == "az":
        top = new_container(monkeypatch, request.getfixturevalue("azure"))
    elif request.param == "gs":
        top = new_bucket(monkeypatch, request.getfixturevalue("google"))
    else:
        top = request.getfixturevalue("bucket")
    return open_store(f"{top}/some/store")
