"""Stores that fail, and two runs on one OUT."""

import signal

import numpy as np
import pytest
import tifffile
from operations.archives import differences, products
from operations.processes import running, wait_for
from s3_server import flaky_proxy, use_endpoint
from scenes import bowl

import vigpipe
from vigpipe import VigpipeError
from vigpipe.config import load_config
from vigpipe.io.files import folder
from vigpipe.pipeline.run import run_stages
from vigpipe.storage import open_store, remote
from vigpipe.storage.read_cache import ReadCache


def test_a_store_that_loses_one_answer_in_ten_equals_a_local_run(moto, bucket, direct, monkeypatch):
    with flaky_proxy(moto.endpoint, share=0.1) as proxy, monkeypatch.context() as patch:
        proxy.after_passing_on = True
        use_endpoint(patch, proxy.endpoint)
        run_stages(f"{bucket}/photos", f"{bucket}/out", load_config())
    assert proxy.failures > 20
    assert not differences(products(f"{bucket}/out"), direct)


def test_an_image_withheld_from_its_fit_is_taken_in_by_the_next_run(
    moto, bucket, direct, tmp_path, monkeypatch
):
    def progress(stage, done, total):
        proxy.statuses, proxy.share = (403,), stage == "measure" and done in (2, 3)

    monkeypatch.setattr(
        remote, "READ_CACHE", ReadCache(0)
    )  # or the scan would have fetched them all
    config = load_config(workers=1, batch_size=2)
    with flaky_proxy(moto.endpoint, share=0) as proxy:
        use_endpoint(monkeypatch, proxy.endpoint)
        with pytest.raises(VigpipeError, match="the profiles lack 2 images"):
            run_stages(f"{bucket}/photos", str(tmp_path), config, progress)
        assert run_stages(f"{bucket}/photos", str(tmp_path), config).done["measure"] == 2
    assert vigpipe.open_results(tmp_path).catalogue["fitted_count"].sum() == 16


@pytest.mark.parametrize("place", ["disk", "s3"])
def test_a_second_run_is_refused_until_the_first_is_killed(
    bucket, photos, flat, direct_flat, tmp_path, place
):
    out = f"{bucket}/out" if place == "s3" else str(tmp_path / "out")
    with running(tmp_path / "first", "vigpipe", "run", photos, out, "--profiles", flat) as first:
        wait_for(lambda: open_store(out).stat(".vigpipe/workspace.json"), first)
        first.process.send_signal(signal.SIGSTOP)
        with pytest.raises(VigpipeError, match=r"another run .*is writing to"):
            vigpipe.run(photos, out)
    with pytest.raises(VigpipeError, match="no run there has finished"):
        vigpipe.open_results(out)
    vigpipe.run(photos, out, profiles=flat)
    assert not differences(products(out), direct_flat)


def test_a_large_object_is_fetched_once_to_be_corrected(moto, bucket, tmp_path, monkeypatch):
    monkeypatch.setattr(remote, "READ_CACHE", ReadCache(0))
    monkeypatch.setattr(folder, "_LARGE_OBJECT_BYTES", 2**19)
    pixels = np.random.default_rng(0).integers(1000, 2000, (2, 400, 600), np.uint16)
    tifffile.imwrite(tmp_path / "a.tif", pixels, photometric="minisblack")
    tifffile.imwrite(tmp_path / "flat.tif", bowl(1.0, (400, 600)).astype("f4"))
    open_store(bucket).write("large/a.tif", (tmp_path / "a.tif").read_bytes())
    config = load_config(profiles=tmp_path / "flat.tif")
    with flaky_proxy(moto.endpoint, share=0) as proxy:
        use_endpoint(monkeypatch, proxy.endpoint)

        def progress(stage, done, total):
            if (stage, done) == ("write", 0):
                proxy.requests.clear()

        run_stages(f"{bucket}/large", str(tmp_path / "out"), config, progress)
    assert [method for method, _ in proxy.requests] == ["GET", "GET"]  # its two halves
    corrected = tifffile.imread(tmp_path / "out/files/a.tif")
    np.testing.assert_allclose(corrected * bowl(1.0, (400, 600)), pixels, rtol=0.02)
