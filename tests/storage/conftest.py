import pytest
from s3_server import flaky_proxy, s3_server, use_endpoint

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


@pytest.fixture(params=["disk", "s3"])
def store(request, tmp_path):
    if request.param == "disk":
        return open_store(str(tmp_path / "store"))
    return open_store(f"{request.getfixturevalue('bucket')}/some/store")
