"""The whole job, from bucket to bucket, on an S3 server that fails at random in every known way.

Each run either ends in the bytes of an unbroken one, or exits non-zero and the next does. A seed
fixes the kinds and rates of failure; which request meets one also depends on the threads' order.

    CHAOS_SEEDS=200 pytest tests/operations/test_chaos.py
"""

import json
import os
import random
import re
import time
from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest
import tifffile
import zarr
from memory_s3 import MemoryS3
from operations.archives import contents, differences
from s3_server import flaky_proxy, use_endpoint
from scenes import bowl, frame

from vigpipe.cli import main
from vigpipe.storage import clients, remote
from vigpipe.storage.read_cache import ReadCache

SEEDS = int(os.environ.get("CHAOS_SEEDS", 6))
SHAPE = 64, 96
RETRY_SECONDS, STALL_SECONDS = 0.5, 0.25
PASSING = 500, "busy", "timeout", "reset", "cut"
PROFILE_TABLE = re.compile(r"catalogue\.zarr/(profile/|profile_document/|zarr\.json)")
STALLS = "stall", "cut and stall"


class Chaos:
    """Chooses each request's failure. Every seed has passing ones, and most have one that lasts."""

    def __init__(self, seed, proxy, requests):
        self._chance, self._proxy = random.Random(seed), proxy
        self._share = self._chance.choice([0.02, 0.1, 0.25])
        self._lasting = self._chance.choice([None, "outage", "missing", "missing for good"])
        self._start = self._chance.randrange(
            requests if self._lasting == "outage" else requests // 3
        )
        self._stalls = self._chance.sample(range(requests), 2)
        self._seen, self._until = 0, 0.0

    def __call__(self, method, path):
        self._seen += 1
        self._proxy.after_passing_on = self._chance.random() < 0.5
        if self._seen == self._start + 1:
            self._until = time.monotonic() + RETRY_SECONDS * self._chance.uniform(0.3, 2)
        is_on = time.monotonic() < self._until
        is_image = "/in/" in path and (path.endswith(".tif") or "/c/" in path)
        if self._lasting == "outage" and is_on:
            return self._chance.choice(["busy", "reset"])
        if self._lasting == "missing" and is_on and is_image and self._chance.random() < 0.5:
            return "missing"
        if self._lasting == "missing for good" and self._until and is_image:
            return "missing"
        if self._seen in self._stalls:
            return self._chance.choice(STALLS)
        return self._chance.choice(PASSING) if self._chance.random() < self._share else None


def make_source(kind, folder):
    frames = np.stack([frame(seed, bowl(1.0, SHAPE)) for seed in range(6)])
    if kind == "files":
        folder.mkdir()
        for number, pixels in enumerate(frames):
            tifffile.imwrite(folder / f"{number}.tif", pixels)
    else:
        layout = {"chunks": (1, *SHAPE), "shards": (2, *SHAPE)}
        root = zarr.create_group(folder)
        root.create_array("a", data=frames, dimension_names=("image", "y", "x"), **layout)


@pytest.fixture(scope="module")
def server():
    s3 = MemoryS3(page_keys=50)
    with flaky_proxy(None, share=0, send=s3) as proxy, pytest.MonkeyPatch.context() as patch:
        use_endpoint(patch, proxy.endpoint)
        patch.setenv("VIGPIPE_RETRY_SECONDS", str(RETRY_SECONDS))
        patch.setattr(remote, "_PAGE_KEYS", 50)
        patch.setattr(remote, "READ_CACHE", ReadCache(0))  # or each file would be fetched only once
        yield SimpleNamespace(s3=s3, proxy=proxy)


@pytest.fixture(scope="module")
def jobs(server, tmp_path_factory):
    """For each kind of source: how to run it, and what an unbroken run asks for and leaves."""
    folder = tmp_path_factory.mktemp("chaos")
    tifffile.imwrite(folder / "flat.tif", bowl(1.0, SHAPE).astype("f4"))

    @cache
    def job(kind, profiles):
        settings = {"batch_size": 2, "workers": 2, "profiles": profiles}
        if kind == "zarr":
            settings["output"] = {"shards": 2}
        config = folder / f"{kind}-{profiles}.yaml"
        config.write_text(json.dumps(settings))
        if not (folder / kind).exists():
            make_source(kind, folder / kind)
        source = contents(folder / kind)

        def reset():
            server.s3.objects.clear()
            server.proxy.requests.clear()
            for key, data in source.items():
                server.s3.put(f"in/{key}", data)

        command = ["run", "s3://b/in", "s3://b/out", "--config", str(config)]
        reset()
        assert main(command) == 0
        found = {"requests": len(server.proxy.requests), "unbroken": results(server.s3)}
        return SimpleNamespace(reset=reset, command=command, source=source, **found)

    return job


def results(s3):
    """All but the working files."""
    found = s3.contents("out/")
    assert "report.html" in found
    return {key: data for key, data in found.items() if not key.startswith(".vigpipe/")}


@pytest.mark.parametrize("seed", range(SEEDS))
def test_a_run_ends_in_the_unbroken_bytes_or_says_that_it_did_not(server, jobs, seed, monkeypatch):
    # An estimate costs more than all the rest, so most seeds have a given profile.
    is_estimated = seed % 10 in (4, 5)
    job = jobs(["files", "zarr"][seed % 2], None if is_estimated else "flat.tif")
    proxy = server.proxy
    job.reset()
    with monkeypatch.context() as patch:
        patch.setattr(clients, "STALL_SECONDS", STALL_SECONDS)
        patch.setattr(proxy, "choose", Chaos(seed, proxy, job.requests))
        failures, status = proxy.failures, main(job.command)
    print(f"exit status {status} after {proxy.failures - failures} failures")
    assert proxy.failures > failures
    if status:
        assert status in (1, 2) and main(job.command) == 0
    changed = differences(results(server.s3), job.unbroken)
    if status:
        # The catalogue keeps replaced profiles, such as one from only the images that could be
        # read. That goes for a given flat field too, whose dark level comes from the images.
        changed = [key for key in changed if not PROFILE_TABLE.match(key)]
    assert not changed
    assert server.s3.contents("in/") == job.source
