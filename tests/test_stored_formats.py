"""What earlier releases stored must open whole. The archives in `stored/` are never remade.

Each holds a config, a source of 16-bit frames as files and as Zarr, and a finished OUT for each.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from PIL import Image

import vigpipe
from vigpipe.config import load_config
from vigpipe.pipeline.run import open_run


@pytest.fixture(
    params=sorted(Path(__file__).with_name("stored").glob("*.tar.xz")), ids=lambda path: path.name
)
def stored(request, tmp_path):
    shutil.unpack_archive(request.param, tmp_path, filter="data")
    return tmp_path


def test_profile_still_gives_the_stored_pixels(stored):
    results = vigpipe.open_results(stored / "zarr-out")
    assert results.catalogue.status.values.tolist() == ["corrected"] * 4
    assert results.profiles[0].corner_stops == pytest.approx(results.catalogue.corner_stops.item())
    again = vigpipe.correct(xr.open_zarr(stored / "frames.zarr").frames, results.profiles[0])
    assert np.abs(again.astype(int) - results.corrected()).max() <= 1


def test_catalogue_still_serves_as_profiles(stored):
    vigpipe.run(
        stored / "frames", stored / "new", stored / "config.yaml", profiles=stored / "files-out"
    )
    new, old = (
        np.asarray(Image.open(stored / out / "files/0.png"), int) for out in ("new", "files-out")
    )
    assert np.abs(new - old).max() <= 1


@pytest.mark.parametrize(("source", "out"), [("frames", "files-out"), ("frames.zarr", "zarr-out")])
def test_a_run_goes_on_from_the_stored_state(stored, source, out):
    (stored / "frames/3.png").unlink()
    earlier = vigpipe.open_results(stored / out).catalogue
    with open_run(
        str(stored / source), str(stored / out), load_config(stored / "config.yaml")
    ) as run:
        assert not run.directly().failed
    later = vigpipe.open_results(stored / out).catalogue
    assert later.path.values.tolist() == earlier.path.values.tolist()
    assert later.removed.sum() == (source == "frames")
    assert set(later.variables) >= set(earlier.variables)


@pytest.mark.parametrize("file", ["catalogue.zarr/zarr.json", ".vigpipe/workspace.json"])
def test_a_newer_format_is_refused(stored, file):
    path = stored / "files-out" / file
    document = json.loads(path.read_text())
    document.get("attributes", document).update(format=99, format_version=99)
    path.write_text(json.dumps(document))
    with pytest.raises(vigpipe.VigpipeError, match="newer vigpipe"):
        vigpipe.open_results(stored / "files-out")
        vigpipe.run(stored / "frames", stored / "files-out")
