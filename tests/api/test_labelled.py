"""`estimate` and `correct` take a DataArray's axes by name."""

import numpy as np
import pytest
import xarray as xr
from storage.frames import BOWL, SHAPE, error, textures

import vigpipe


@pytest.fixture(scope="module")
def stains():
    values = [textures(12, loss, seed=seed) for seed, loss in enumerate([BOWL, 0.4 * BOWL])]
    values = np.reshape(values, (2, 3, 4, *SHAPE)).astype("u2")
    return xr.DataArray(values, {"c": ["dapi", "gfp"]}, ("c", "t", "z", "y", "x"))


@pytest.fixture(scope="module")
def profiles(stains):
    return vigpipe.estimate(stains.transpose("x", "t", "c", "y", "z").chunk(t=1), overlaps=False)


def test_each_band_gets_its_own_profile_whatever_the_order(stains, profiles):
    lazy = vigpipe.correct(stains.transpose("t", "x", "c", "z", "y").chunk(t=2, y=50), profiles)
    assert lazy.chunks and lazy.dims == ("t", "x", "c", "z", "y")
    gained = np.log2(lazy / stains).mean(["t", "z"]).transpose("c", "y", "x")
    assert error(gained[0], BOWL) < 0.04 and error(gained[1], 0.4 * BOWL) < 0.04
    with pytest.raises(ValueError, match="c 'gfp' has no profile"):
        vigpipe.correct(stains, {"dapi": profiles["dapi"]})


def test_no_data_in_the_attributes_is_not_multiplied(stains, profiles):
    masked = stains[0, 0].copy().assign_attrs(_FillValue=999)
    masked[:, :5, :5] = 999
    corrected = vigpipe.correct(masked, profiles["dapi"])
    assert (corrected[:, :5, :5] == 999).all() and (corrected > masked)[:, -1, -1].all()


def test_a_last_dimension_that_counts_frames_is_no_channel(stains):
    assert vigpipe.estimate(stains[0, 0].transpose("y", "x", "z")).image_count == 4


def test_unclear_names_are_explained_and_can_be_given(stains, profiles):
    odd = stains[0].rename(y="down", x="across")
    with pytest.raises(ValueError, match=r"dims: .*y: down, x: across"):
        vigpipe.correct(odd, profiles["dapi"])
    corrected = vigpipe.correct(odd, profiles["dapi"], dims={"y": "down", "x": "across"})
    np.testing.assert_array_equal(
        corrected[2, 1], vigpipe.correct(odd.values[2, 1], profiles["dapi"])
    )


@pytest.mark.parametrize("dims", [None, ("a", "b", "c"), ("y", "x", "band"), ("y", "x", "other")])
def test_an_image_that_reads_by_position_still_does(stains, profiles, dims):
    image = np.dstack(stains.values[0, 0, :3])
    corrected = vigpipe.correct(xr.DataArray(image, dims=dims), profiles["dapi"])
    np.testing.assert_array_equal(corrected, vigpipe.correct(image, profiles["dapi"]))
