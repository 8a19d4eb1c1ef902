"""Correct 20 made-up archives in one flow on two Dask workers, and photograph Prefect's UI.

    python scripts/draw_cloud_picture.py [FOLDER]

It needs Playwright and Chromium. All servers listen on 127.0.0.1. With FOLDER, it also saves
there the pages of the parent's table and of one subflow.
"""

import os
import shutil
import socket
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import httpx
import numpy as np
from PIL import Image
from playwright.sync_api import sync_playwright

from vigpipe.evaluation.demo import LENSES, farmland
from vigpipe.optics.geometry import Grid
from vigpipe.optics.transfer import SRGB
from vigpipe.runtime.prefect_settings import turn_telemetry_off

PICTURE = Path(__file__).parents[1] / "docs/figures/cloud.png"
ARCHIVES, PHOTOS, SHAPE = 20, 4, (96, 144)
TIMELINE = 256, 72, 1280, 572
LOOPBACK = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None}
OFFLINE = [
    *("--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
    *("--disable-background-networking", "--disable-component-update"),
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]


def make_archives(folder: Path) -> list[dict[str, Path]]:
    """One has a damaged file, and another is missing."""
    names, rng = (
        [f"site-{number:02}" for number in range(1, ARCHIVES + 1)],
        np.random.default_rng(0),
    )
    for number, name in enumerate(names):
        (folder / name).mkdir()
        light = np.exp2(-LENSES[number % 2].shading.stops(Grid.of_pixels(SHAPE)))[..., None]
        for photo in range(PHOTOS):
            levels = 255 * SRGB.encode(np.minimum(farmland(rng, SHAPE) * light, 1))
            Image.fromarray(np.rint(levels).astype("u1")).save(folder / name / f"{photo}.jpg")
    (folder / "site-05/cut.jpg").write_bytes(b"no image")
    shutil.rmtree(folder / "site-12")
    return [{"source": folder / name, "out": folder / "out" / name} for name in names]


@contextmanager
def prefect_server(home: Path) -> Iterator[str]:
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    address = f"http://127.0.0.1:{port}"
    os.environ |= {"PREFECT_HOME": str(home), "PREFECT_API_URL": f"{address}/api"}
    os.environ |= {"PREFECT_SERVER_UI_SHOW_PROMOTIONAL_CONTENT": "false"}
    command = "-m", "prefect", "server", "start", "--host", "127.0.0.1", "--port", str(port)
    with subprocess.Popen([sys.executable, *command], stdout=subprocess.DEVNULL) as server:
        try:
            while not is_up(address):
                if server.poll() is not None:
                    sys.exit("the Prefect server did not start")
                time.sleep(1)
            yield address
        finally:
            server.terminate()


def is_up(address: str) -> bool:
    try:
        return httpx.get(f"{address}/api/health").is_success
    except httpx.TransportError:
        return False


def photograph(pages: dict[Path, str]) -> None:
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=OFFLINE)
        page = browser.new_page(viewport={"width": 1280, "height": 860})
        for path, address in pages.items():
            page.goto(address, timeout=180_000)
            page.wait_for_timeout(15_000)  # its timeline is drawn on a canvas, some time later
            page.screenshot(path=path, timeout=180_000)
            Image.open(path).convert("RGB").quantize(128).save(path, optimize=True)
        browser.close()


def main(more: Path | None) -> None:
    turn_telemetry_off()
    with TemporaryDirectory() as folder, prefect_server(Path(folder, "prefect")) as address:
        from distributed import LocalCluster

        from vigpipe.flows import correct_archives

        def find(kind: str, **filters: object) -> list[dict[str, str]]:
            return list(httpx.post(f"{address}/api/{kind}/filter", json=filters, timeout=60).json())

        with LocalCluster(n_workers=2, threads_per_worker=1, **LOOPBACK) as cluster:
            settings = {"scheduler": cluster.scheduler_address, "tone_curve": False}
            result = correct_archives(make_archives(Path(folder)), settings=settings)
            print("Dask's tasks:", *sorted(cluster.scheduler.task_prefixes))
        for each in result["archives"]:
            print(Path(each["out"]).name, each.get("error") or each["counts"])
        runs = {run["name"]: f"{address}/runs/flow-run/{run['id']}" for run in find("flow_runs")}
        pages = {PICTURE: runs[f"{ARCHIVES} archives"]}
        if more:
            table, *_ = find("artifacts", artifacts={"key": {"any_": ["vigpipe-archives"]}})
            pages[more / "table.png"] = f"{address}/artifacts/artifact/{table['id']}"
            pages[more / "subflow.png"] = runs["site-05 to site-05"]
        photograph(pages)
    Image.open(PICTURE).crop(TIMELINE).save(PICTURE, optimize=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]) if sys.argv[1:] else None)
