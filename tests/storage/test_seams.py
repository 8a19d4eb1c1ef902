import numpy as np
import pytest
from storage.frames import BOWL, SHAPE, TILT, textures

from vigpipe.checks.stitched import why_stitched
from vigpipe.inference.measure import measure
from vigpipe.optics.transfer import Encoding


def verdict(images):
    measured = (measure(each.astype("u2"), Encoding(), "auto", preview=False) for each in images)
    return why_stitched([each.cells for each in measured])


@pytest.mark.parametrize(("rows", "columns"), [(2, 2), (1, 3), (4, 4)])
def test_tiles_are_seen(rows, columns):
    tiles = textures(2 * rows * columns, BOWL + TILT).reshape(2, rows, columns, *SHAPE)
    assert f"about {columns} tiles" in verdict(np.block([[*row] for row in each]) for each in tiles)


@pytest.mark.parametrize("loss", [0 * BOWL, 3 * BOWL, 2 * BOWL**4, 3 * np.tanh(3 * BOWL)])
def test_one_lens_is_no_mosaic(loss):
    assert verdict(textures(12, loss)) == ""
