import numpy as np
from scenes import SHAPE, bowl, save, scene

import vigpipe
from vigpipe.optics.transfer import SRGB


def test_a_seam_shows_a_step_before_and_none_after(tmp_path, parse):
    ground, (height, width) = scene(0, (400, 600)), SHAPE
    for number, (row, column) in enumerate(np.ndindex(3, 3)):
        view = ground[100 * row :, 150 * column :][:height, :width] * bowl(1.5)[..., None]
        pixels = np.rint(255 * SRGB.encode(np.minimum(view, 1))).astype(np.uint8)
        save(tmp_path / f"in/{number}.png", pixels)
    results = vigpipe.run(tmp_path / "in", tmp_path / "out", write="none")
    page = parse((tmp_path / "out/report.html").read_text("utf-8"))
    loss = [results.catalogue[f"overlap_{when}_stops"].item() for when in ("before", "after")]
    assert "{:.2f} stops before, {:.2f} after".format(*loss) in page.text

    before, after = page.pictures("Two overlapping frames")
    assert _longest_step(after) < 0.1 < 0.3 < _longest_step(before)


def _longest_step(picture):
    """The largest median step along any row or column, which a scene's own edges do not move."""
    stops = np.log2(SRGB.decode(picture[..., 1] / 255))
    stops[picture.max(axis=2) < 45] = np.nan
    steps = (stops[4:] - stops[:-4], (stops[:, 4:] - stops[:, :-4]).T)
    return max(np.abs(np.median(np.nan_to_num(each), axis=1)).max() for each in steps)
