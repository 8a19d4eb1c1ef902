import shutil

import numpy as np
import pytest
import xarray as xr
from scenes import bowl, by_path, contents, frame, save_stack, shoot

import vigpipe
from vigpipe.config import load_config
from vigpipe.io.files.folder import FolderSource
from vigpipe.pipeline.run import run_stages


def rerun(folder, source="in", **settings):
    """How much each stage did."""
    return run_stages(str(folder / source), str(folder / "out"), load_config(**settings)).done


def stamps(folder):
    return {
        path: path.stat().st_mtime_ns
        for path in folder.rglob("*")
        if path.is_file() and path.name != "lock" and path.parent.name != "history"
    }


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished")
    shoot(shoot(folder / "in", 10, lens="A"), 4, first=10, lens="B")
    (folder / "in/broken.jpg").write_bytes((folder / "in/000.jpg").read_bytes()[:3000])
    assert rerun(folder) == {
        "measure": 15,
        "match": 2,
        "tone": 1,
        "fit": 2,
        "write": 14,
    }  # not the broken one
    return folder


@pytest.fixture
def folder(finished, tmp_path):
    """A copy, which also shows that an archive and its OUT may move."""
    shutil.copytree(finished, tmp_path, dirs_exist_ok=True)
    assert rerun(tmp_path) == {}
    return tmp_path


def test_nothing_new_reads_no_pixels_and_writes_nothing(folder, monkeypatch):
    before = stamps(folder / "out")
    monkeypatch.setattr(FolderSource, "open", lambda *_: pytest.fail("a source was opened"))
    assert rerun(folder) == {}
    assert stamps(folder / "out") == before


def test_new_image_refits_its_lens_alone_and_spares_outputs_within_tolerance(folder):
    earlier = by_path(vigpipe.open_results(folder / "out").catalogue, "image_profile")
    shoot(folder / "in", 1, first=20, lens="A")
    assert rerun(folder, tolerance_stops=0.2) == {
        "measure": 1,
        "match": 1,
        "tone": 1,
        "fit": 1,
        "write": 1,
    }
    catalogue = vigpipe.open_results(folder / "out").catalogue
    profiles = by_path(catalogue, "image_profile")
    assert profiles.pop("020.jpg") == catalogue.group_profile[0] != earlier["000.jpg"]
    assert profiles == earlier
    assert earlier["000.jpg"] in catalogue.profile


def test_outputs_follow_a_profile_that_moved(folder):
    shoot(folder / "in", 8, 1.6, first=20, lens="B")
    assert rerun(folder) == {"measure": 8, "match": 1, "tone": 1, "fit": 1, "write": 12}
    vigpipe.run(folder / "in", folder / "fresh")
    assert contents(folder / "out/files") == contents(folder / "fresh/files")


def test_setting_rewrites_but_resources_do_not(folder):
    before = contents(folder / "out/files")
    assert rerun(folder, workers=1, batch_size=3) == {}
    assert rerun(folder, max_gain=1.5) == {"write": 14}
    assert all(data != before[name] for name, data in contents(folder / "out/files").items())


def test_changed_source_and_lost_output_are_redone(folder):
    before = contents(folder / "out/files")
    (folder / "out/files/001.jpg").unlink()
    (folder / "out/files/002.jpg").write_bytes(b"cut")
    (folder / "in/003.jpg").write_bytes((folder / "in/003.jpg").read_bytes() + b"\0")
    assert rerun(folder) == {"measure": 1, "match": 1, "tone": 1, "fit": 1, "write": 3}
    after = contents(folder / "out/files")
    assert (after["001.jpg"], after["002.jpg"]) == (before["001.jpg"], before["002.jpg"])


def test_removed_source_is_marked_and_its_output_stays(folder):
    kept = (folder / "out/files/001.jpg").read_bytes()
    (folder / "in/001.jpg").rename(folder / "001.jpg")
    catalogue = vigpipe.run(folder / "in", folder / "out").catalogue
    assert catalogue.path[catalogue.removed].item() == "001.jpg"
    assert by_path(catalogue, "image_profile")["001.jpg"] in catalogue.profile
    assert (folder / "out/files/001.jpg").read_bytes() == kept
    (folder / "001.jpg").rename(folder / "in/001.jpg")
    assert not vigpipe.run(folder / "in", folder / "out").catalogue.removed.any()


def test_source_that_goes_bad_leaves_its_old_output(folder):
    kept = (folder / "out/files/001.jpg").read_bytes()
    shutil.copy(folder / "in/broken.jpg", folder / "in/001.jpg")
    assert (
        by_path(vigpipe.run(folder / "in", folder / "out").catalogue, "status")["001.jpg"]
        == "failed"
    )
    assert (folder / "out/files/001.jpg").read_bytes() == kept


def test_run_after_a_preview_only_writes(tmp_path):
    shoot(tmp_path / "in", 4)
    assert rerun(tmp_path, write="none") == {
        "measure": 4,
        "match": 1,
        "tone": 1,
        "fit": 1,
        "check": 4,
    }
    assert rerun(tmp_path) == {"write": 4}


def test_another_archive_is_refused_the_same_out(folder):
    before = contents(folder / "out")
    with pytest.raises(vigpipe.VigpipeError, match="another archive"):
        vigpipe.run(shoot(folder / "other", 3, 0.5), folder / "out")
    assert contents(folder / "out") == before


def test_zarr_source_that_grew(tmp_path):
    frames = [frame(seed, bowl(1.0)) for seed in range(12)]
    save_stack(tmp_path / "in.zarr", frames[:10], (2, 160, 240))
    assert rerun(tmp_path, "in.zarr", output={"shards": 2})["write"] == 5
    xr.Dataset({"frames": (("image", "y", "x"), np.array(frames[10:]))}).to_zarr(
        tmp_path / "in.zarr", append_dim="image"
    )
    assert rerun(tmp_path, "in.zarr", output={"shards": 2}, tolerance_stops=0.2) == {
        "measure": 1,
        "match": 1,
        "fit": 1,
        "write": 1,
    }
    results = vigpipe.open_results(tmp_path / "out")
    assert (results.corrected()[11] == vigpipe.correct(frames[11], results.profiles[0])).all()


def test_a_new_photo_of_a_zoom_refits_its_own_setting_and_moves_its_neighbours(tmp_path):
    for number, aperture in enumerate((2.8, 4, 5.6)):
        shoot(tmp_path / "in", 1, 3 / aperture, first=number, aperture=aperture)
    settings = {"write": "none", "tone_curve": False, "overlaps": False}
    done = rerun(tmp_path, **settings)
    assert (done["fit"], done["combine"]) == (3, 1)
    before = vigpipe.open_results(tmp_path / "out").catalogue.corner_stops.values
    shoot(tmp_path / "in", 1, 1.6, first=9, aperture=4)
    done = rerun(tmp_path, **settings)
    assert (done["fit"], done["combine"]) == (1, 1)
    assert (vigpipe.open_results(tmp_path / "out").catalogue.corner_stops.values != before).all()
