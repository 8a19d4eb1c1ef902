"""Servers on loopback, which all of these tests share."""

import os
from pathlib import Path

import pytest
import tifffile
from operations.archives import SHAPE, add_photos, contents, products
from s3_server import s3_server, use_endpoint
from scenes import bowl

import vigpipe
from vigpipe.storage import open_store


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
def direct_flat(photos, flat, tmp_path_factory):
    """What a plain local run makes of `photos` with `flat`."""
    out = tmp_path_factory.mktemp("direct")
    assert set(vigpipe.run(photos, out, profiles=flat).catalogue["status"].values) == {"corrected"}
    return products(out)


@pytest.fixture(scope="package")
def moto():
    with s3_server() as server:
        yield server


@pytest.fixture
def bucket(moto, photos, monkeypatch):
    """With the same photos under `photos/`."""
    use_endpoint(monkeypatch, moto.endpoint)
    url = moto.new_bucket()
    open_store(f"{url}/photos").write_many(contents(photos).items())
    return url


@pytest.fixture
def brake(tmp_path, monkeypatch):
    """A file. While it exists, the programs that a test starts write slowly after three images."""
    path = tmp_path / "brake"
    path.touch()
    monkeypatch.setenv("BRAKE_FILE", str(path))
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).with_name("brake")), prepend=os.pathsep)
    return path
