"""What the client sends to a cluster for each task does not grow with what the tasks share."""

from collections import defaultdict

import dask
import numpy as np
import pytest
import tifffile
import xarray
import zarr
from dask.utils import key_split
from distributed import Client, LocalCluster, get_worker
from operations.archives import SHAPE, add_photos
from scenes import bowl

import vigpipe
from vigpipe.config import load_config
from vigpipe.execution.executor import Executor


@pytest.fixture(scope="module")
def scheduler():
    where = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None}
    # Tasks must spread without stealing. The memory manager would drop an idle worker's copy.
    off = "work-stealing", "active-memory-manager.start"
    with dask.config.set({f"distributed.scheduler.{name}": False for name in off}):
        cluster = LocalCluster(n_workers=2, threads_per_worker=1, processes=False, **where)
    with cluster:
        yield cluster.scheduler_address


@pytest.fixture
def sent(monkeypatch):
    """The bytes of each task, by the name that Dask's dashboard shows."""
    sizes, send = defaultdict(list), Client._send_to_scheduler

    def noting(client, message):
        if message["op"] == "update-graph":
            [key] = message["keys"]
            sizes[key_split(key)].append(sum(map(len, message["expr_ser"].frames)))
        send(client, message)

    monkeypatch.setattr(Client, "_send_to_scheduler", noting)
    return sizes


def with_table(folder, scale):
    names = add_photos(folder / "source", range(2)) + [f"{n}.jpg" for n in range(100 * scale)]
    (folder / "table.csv").write_text("path,aperture\n" + "".join(f"{n},4\n" for n in names))
    return folder / "source", SHAPE, {"metadata": folder / "table.csv"}


def plate(folder, scale):
    root, columns = zarr.create_group(folder / "plate.zarr"), range(2 * scale)
    wells = [{"path": f"A/{n}", "rowIndex": 0, "columnIndex": n} for n in columns]
    layout = {"rows": [{"name": "A"}], "columns": [{"name": str(n)} for n in columns]}
    root.attrs["ome"] = {"version": "0.5", "plate": layout | {"wells": wells}}
    level = {"path": "0", "coordinateTransformations": [{"type": "scale", "scale": [1, 1]}]}
    image = {"axes": [{"name": name, "type": "space"} for name in "yx"], "datasets": [level]}
    for well in wells:
        ome = {"version": "0.5", "well": {"images": [{"path": "0"}]}}
        group = root.create_group(well["path"], attributes={"ome": ome})
        ome = {"version": "0.5", "multiscales": [image]}
        field = group.create_group("0", attributes={"ome": ome})
        field.create_array("0", data=noise(32, 48), dimension_names=("y", "x"))
    return folder / "plate.zarr", (32, 48), {}


def in_memory(folder, scale):
    shape = 32 * scale, 48 * scale
    return xarray.DataArray(noise(4, *shape), dims=("image", "y", "x"), name="a"), shape, {}


def noise(*shape):
    return np.random.default_rng(0).integers(1000, 2000, shape, np.uint16)


@pytest.mark.parametrize("make", [with_table, plate, in_memory])
def test_tasks_do_not_grow_with_what_they_share(scheduler, sent, tmp_path, make):
    largest = []
    for scale in 1, 12:
        sent.clear()
        source, shape, settings = make(folder := tmp_path / f"{scale:02}", scale)
        tifffile.imwrite(tmp_path / "flat.tif", bowl(1.0, shape).astype("f4"))
        settings |= {"profiles": tmp_path / "flat.tif", "scheduler": scheduler, "batch_size": 1}
        results = vigpipe.run(source, folder / "out", **settings)
        assert set(results.catalogue.status.values) == {"corrected"}
        assert len(sent["write-shared"]) == 1
        largest.append({name: max(sizes) for name, sizes in sent.items()})
    small, large = largest
    for stage in {"measure", "write"} & {*small, "write"}:
        assert large[stage] < small[stage] + 200


class Counted:
    loads = 0

    def __setstate__(self, state):
        Counted.loads += 1

    def __getstate__(self):
        return {"ballast": bytes(100_000)}


def length(shared, batch):
    return len(batch), get_worker().name


def test_each_worker_gets_and_unpickles_shared_data_once(scheduler, sent):
    executor = Executor(load_config(scheduler=scheduler))
    batches = [[0] * size for size in range(1, 21)]
    results = list(executor.map(length, batches, (Counted(),), stage="count", total=210))
    lengths, workers = zip(*results, strict=True)
    executor.close()
    assert sorted(lengths) == list(range(1, 21)) and executor.done == {"count": 210}
    assert Counted.loads == len(set(workers)) == 2
    assert len(sent["count"]) == 20 and max(sent["count"]) < 2000
    assert len(sent["count-shared"]) == 1 and sent["count-shared"][0] > 100_000
