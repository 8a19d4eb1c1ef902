"""A source that is corrected as it is read gives what a written run does."""

import numpy as np
import pytest
import xarray as xr
import zarr
from storage.driving import Job, described, halve, noise, source_at
from storage.test_layouts import mosaic_image
from storage.test_ome_zarr import make_plate
from storage.test_zarr_to_zarr import DIMS, dataset, save

from vigpipe.errors import VigpipeError
from vigpipe.io.zarr.corrected import open_corrected, open_on_reading

pytestmark = pytest.mark.filterwarnings(
    "ignore:Consolidated metadata", "ignore::zarr.errors.UnstableSpecificationWarning"
)


def by_index(index, pixels):
    return pixels // (index + 1)


def on_reading(location, change=by_index, **options):
    source = source_at(location, **options)
    blocks = {item.entry.path: lambda item=item: (item, change) for item in described(source)}
    return open_on_reading(source, None, blocks)


@pytest.mark.parametrize("case", ["packed", "plate", "mosaic", "object", "plane"])
def test_it_equals_the_written_store(tmp_path, case):
    source, options = tmp_path / "in.zarr", {}
    if case == "packed":
        data = dataset().assign(frames=dataset().frames.where(dataset().frames > 9) / 2)
        save(data, source, chunks=(3, 5, 6), dtype="u2", scale_factor=0.5, _FillValue=0)
        options = {"output": {"shards": 4, "dtype": "float32"}}
    elif case == "plate":
        make_plate(source, 3)
    elif case == "mosaic":
        mosaic_image(source, noise(12, 120, 160))
    elif case == "plane":
        zarr.create_array(source, data=noise(9, 9))
    else:
        source = dataset().assign(b=(DIMS, noise(7, 10, 12)), mean=(("y", "x"), noise(10, 12)))
    job = Job(source, tmp_path / "out", **options)
    job.run(by_index)
    written = open_corrected(job.out.child("corrected.zarr"), None)
    xr.testing.assert_equal(on_reading(source, **options).compute(), written.compute())


def test_a_window_costs_only_its_chunks_and_a_changed_one_is_refused(tmp_path):
    path = save(dataset(), tmp_path / "in.zarr")
    lazy = on_reading(path, halve)
    zarr.open_group(path)["frames"][0] = 6
    np.testing.assert_array_equal(lazy[2:, 3], dataset().frames[2:, 3] // 2)
    with pytest.raises(VigpipeError, match="has changed since the run"):
        lazy[1].compute()
