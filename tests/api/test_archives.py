"""Measuring an archive by its path, and reading it corrected after a run that wrote no images."""

import numpy as np
import pytest
import tifffile
import xarray as xr
from scenes import bowl, frame, shoot

import vigpipe
from vigpipe.optics.falloff import Radial
from vigpipe.optics.profile import Profile, Vignetting, stops_apart

LENS = Profile(
    method="auto",
    transfer="linear",
    black_level=50,
    vignetting=Vignetting(Radial("off-axis", (0.7,))),
)
FRAMES = np.array([frame(seed, bowl(1.0)) + 50 for seed in range(6)], "u2")


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def stack():
    times = np.datetime64("2025-03-01T10:00:00.25", "ns") + np.arange(6).astype("m8[h]")
    coords = {"well": ("image", list("AABBCC")), "time": ("image", times)}
    return xr.DataArray(FRAMES.copy(), coords, ("image", "y", "x"), "frames")


@pytest.fixture
def store(stack):
    stack.chunk(image=2).to_zarr("in.zarr", consolidated=False)
    return "in.zarr"


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "in").mkdir()
    for number, pixels in enumerate(FRAMES):
        tifffile.imwrite(f"in/{number}.tif", pixels)
    tifffile.imwrite("in/small.tif", FRAMES[0, ::2, ::2])
    return "in"


def test_a_folders_statistics_fit_as_its_run_does(tmp_path):
    shoot(tmp_path / "in", 4, aperture=2)
    shoot(tmp_path / "in", 3, aperture=8, first=4)
    statistics = vigpipe.measure(tmp_path / "in")
    assert statistics.ring_stops.chunks and statistics.aperture.values.tolist() == [2] * 4 + [8] * 3
    with pytest.raises(ValueError, match='by="group"'):
        vigpipe.fit(statistics)
    statistics.to_zarr("statistics.zarr", consolidated=False)
    profiles = vigpipe.fit(xr.open_zarr("statistics.zarr", consolidated=False), by="aperture")
    of_run = vigpipe.run("in", "out", write="none").profiles
    assert of_run[0].corner_stops > 0.5
    assert max(stops_apart(profiles[key], of_run[at]) for at, key in enumerate([2, 8])) < 1e-3


def test_a_stores_statistics_and_rows_keep_its_coordinates(store, stack):
    statistics, table = vigpipe.measure(store), vigpipe.run(store, "out", profiles=LENS).images()
    assert len(table) == 6 and table.corner_stops.tolist() == [pytest.approx(LENS.corner_stops)] * 6
    for name in "well", "time":
        assert (statistics[name].values == stack[name].values).all()
        assert (table[name].to_numpy() == stack[name].values).all()
    np.testing.assert_allclose(statistics.ring_stops, vigpipe.measure(stack).ring_stops, atol=1e-6)


@pytest.mark.parametrize("kind", ["store", "folder", "stack"])
@pytest.mark.parametrize("settings", [{}, {"subtract_black": True, "output": {"dtype": "float32"}}])
def test_a_preview_reads_as_a_written_run(request, kind, settings):
    source = request.getfixturevalue(kind)
    lazy = vigpipe.run(source, "preview", write="none", profiles=LENS, **settings).corrected()
    written = vigpipe.run(source, "copy", write="zarr", profiles=LENS, **settings).corrected()
    assert lazy.chunks and (lazy.dims, lazy.dtype) == (written.dims, written.dtype)
    np.testing.assert_array_equal(lazy, written)
    assert (lazy[:, 0, 0] > 1.9 * FRAMES[:, 0, 0]).all()


def test_a_folders_other_shapes_are_named(folder):
    results = vigpipe.run(folder, "out", write="none", profiles=LENS)
    assert results.corrected("80x120-uint16").path.values.tolist() == ["small.tif"]
    with pytest.raises(vigpipe.VigpipeError, match="160x240-uint16, 80x120-uint16"):
        results.corrected("other")


@pytest.mark.parametrize(
    ("kind", "changed"), [("store", "in.zarr/frames/c/2/0/0"), ("folder", "in/4.tif")]
)
def test_a_window_reads_only_its_chunks_and_a_change_is_refused(request, kind, changed, tmp_path):
    vigpipe.run(request.getfixturevalue(kind), "out", write="none", profiles=LENS)
    lazy = vigpipe.open_results("out").corrected()
    (tmp_path / changed).write_bytes(b"something else")
    assert lazy[1, 0, 0] > 1.9 * FRAMES[1, 0, 0]
    with pytest.raises(vigpipe.VigpipeError):
        lazy[4].compute()
    with pytest.raises(vigpipe.VigpipeError, match="source has changed since the run"):
        vigpipe.open_results("out").corrected()


def test_an_array_that_is_gone_cannot_be_read(stack):
    vigpipe.run(stack, "out", write="none", profiles=LENS)
    with pytest.raises(vigpipe.VigpipeError, match="an object in memory"):
        vigpipe.open_results("out").corrected()
