"""Measure, fit and correct, as in a notebook."""

import pickle

import dask.array
import numpy as np
import pytest
import xarray as xr
from storage.frames import BOWL, SHAPE, error, textures

import vigpipe
from vigpipe.api import measuring

LOSSES = {"north": BOWL, "south": 0.4 * BOWL}
QUICK = {"overlaps": False, "model": "spline"}


@pytest.fixture(scope="module")
def stack():
    frames = [textures(10, loss, seed=seed) for seed, loss in enumerate(LOSSES.values())]
    coords = {
        "camera": ("image", np.repeat(list(LOSSES), 10)),
        "time": ("image", np.datetime64("2025-03-01", "ns") + np.arange(20).astype("m8[h]")),
    }
    return xr.DataArray(np.concatenate(frames).astype("u2"), coords, ("image", "y", "x"), "frames")


@pytest.fixture(scope="module")
def statistics(stack):
    return vigpipe.measure(stack, black_level=0)


@pytest.fixture(scope="module")
def profiles(statistics):
    return vigpipe.fit(statistics, by="camera", **QUICK)


@pytest.fixture
def measured(monkeypatch):
    """A list that grows by one for each image that is measured."""
    calls, measure = [], measuring.measure_image
    monkeypatch.setattr(
        measuring, "measure_image", lambda *args, **more: calls.append(1) or measure(*args, **more)
    )
    return calls


def test_the_rings_show_each_cameras_loss(statistics, stack):
    assert statistics.time.equals(stack.time) and statistics.format_version == 1
    rings = statistics.ring_stops.groupby("camera").mean()
    rise = rings.isel(ring=-1) - rings.isel(ring=0)
    assert rise.values == pytest.approx([np.ptp(each) for each in LOSSES.values()], abs=0.15)


def test_each_group_gets_its_own_loss(profiles):
    for name, loss in LOSSES.items():
        assert error(-np.log2(profiles[name].falloff(SHAPE)), loss) < 0.04


def test_lazy_statistics_are_stored_joined_and_fitted_later(stack, profiles, measured, tmp_path):
    lazy = vigpipe.measure(stack.chunk(image=4, y=50), black_level=0)
    assert not measured
    lazy.isel(image=slice(8)).to_zarr(tmp_path / "a.zarr", consolidated=False)
    assert len(measured) == 8
    stored = xr.open_zarr(tmp_path / "a.zarr", consolidated=False)
    joined = xr.concat([stored, lazy.isel(image=slice(8, None))], "image")
    assert vigpipe.fit(joined, by="camera", **QUICK) == profiles


@pytest.mark.parametrize("drop", [False, True])
def test_a_selection_fits_as_its_images_do(stack, statistics, profiles, drop):
    chosen = statistics.where(statistics.camera == "south", drop=drop)
    assert vigpipe.fit(chosen, **QUICK) == profiles["south"]
    assert vigpipe.estimate(stack[10:], black_level=0, **QUICK) == profiles["south"]


def test_estimate_measures_only_the_sample_that_fit_takes(stack, measured, monkeypatch):
    monkeypatch.setattr("vigpipe.pipeline.sampling.SAMPLE_OF_LARGE", 4)
    frames = stack.values.reshape(2, 2, 5, *SHAPE)
    plate = xr.DataArray(frames, {"c": [405, 488]}, ("c", "well", "site", "y", "x"))
    profiles = vigpipe.estimate(plate, black_level=0, **QUICK)
    assert len(measured) == 8 and list(profiles) == ["405", "488"]
    assert vigpipe.fit(vigpipe.measure(plate, black_level=0), **QUICK) == profiles
    one = vigpipe.correct(plate.sel(c=488), profiles)
    assert one.equals(vigpipe.correct(plate, profiles).sel(c=488))
    assert error(np.log2(one / plate.sel(c=488)).mean(["well", "site"]), LOSSES["south"]) < 0.06


def test_run_and_estimate_agree_on_frames_of_two_kinds(stack, tmp_path):
    stack = stack.drop_vars("camera")
    [of_run] = vigpipe.run(stack, tmp_path, write="none", black_level=0, **QUICK).profiles.values()
    assert "two kinds" in of_run.reason
    assert vigpipe.estimate(stack, black_level=0, **QUICK).corner_stops == pytest.approx(
        of_run.corner_stops, abs=1e-4
    )


@pytest.mark.parametrize("convert", [dict, lambda each: pickle.loads(pickle.dumps(each))])
def test_each_image_gets_its_groups_profile(stack, profiles, convert):
    mixed = stack[np.random.default_rng(0).permutation(20)]
    corrected = vigpipe.correct(mixed.chunk(image=3).to_dataset(), convert(profiles)).frames
    assert corrected.chunks
    for frame, result in zip(mixed, corrected.values, strict=True):
        assert (result == vigpipe.correct(frame.values, profiles[frame.camera.item()])).all()


@pytest.mark.parametrize("wrap", [np.asarray, dask.array.from_array])
def test_a_plain_stack_keeps_its_type(stack, profiles, wrap):
    frames = wrap(stack.values[:10])
    assert vigpipe.estimate(frames, black_level=0, **QUICK) == profiles["north"]
    corrected = vigpipe.correct(frames, profiles["north"])
    assert type(corrected) is type(frames)
    assert error(np.log2(np.asarray(corrected / frames)).mean(axis=0), BOWL) < 0.04


def test_what_cannot_be_fitted_together_is_named(stack, statistics):
    with pytest.raises(ValueError, match="no coordinate 'lens'; they have camera"):
        vigpipe.fit(statistics, by="lens")
    with pytest.raises(ValueError, match="another method, transfer or black level"):
        vigpipe.fit(xr.concat([statistics, vigpipe.measure(stack[:1], black_level=9)], "image"))
    with pytest.raises(ValueError, match="not averaged"):
        vigpipe.fit(statistics.assign(measurement=statistics.measurement // 2))
    with pytest.raises(vigpipe.VigpipeError, match="newer vigpipe"):
        vigpipe.fit(statistics.assign_attrs(format_version=99))


@pytest.mark.parametrize(
    ("shape", "transfer", "size"),
    [((40, 60), "linear", 64), ((40, 60), "srgb", 160), ((40, 60, 3), "linear", 160)],
)
def test_no_more_frames_are_measured_than_a_fit_pools(shape, transfer, size, measured):
    vigpipe.estimate(np.zeros((200, *shape), "u2"), transfer=transfer)
    assert len(measured) == size
