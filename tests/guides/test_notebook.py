import numpy as np
import xarray as xr
from guides.following import GUIDES, follow
from scenes import bowl, error_stops, frame

import vigpipe

LENSES = {"north": bowl(1.2), "south": bowl(0.5)}


def test_the_notebook_guide(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    cameras = np.repeat(list(LENSES), 10)
    values = np.array([frame(seed, LENSES[name]) + 100 for seed, name in enumerate(cameras)], "u2")
    stack = xr.DataArray(values, {"camera": ("image", cameras)}, ("image", "y", "x"), "frames")
    stack.chunk(image=5).to_zarr("frames.zarr")

    names = follow("notebook.md")

    assert capsys.readouterr().out.splitlines()[0] in (GUIDES / "notebook.md").read_text()
    assert all(error_stops(names["profiles"][name], lens) < 0.05 for name, lens in LENSES.items())
    assert names["corrected"].chunks and len(names["table"]) == 20
    gain = names["light"][10:].mean("image").values / (values[10:] - 100).mean(axis=0)
    assert np.log2(gain * LENSES["south"]).std() < 0.05
    np.testing.assert_allclose(names["even"], names["corrected"][:10], atol=1)
    by_run = vigpipe.correct(values[3], names["results"].profiles[0])
    assert (names["window"] == by_run[:64, :64]).all() and by_run[0, 0] > 1.9 * values[3, 0, 0]
