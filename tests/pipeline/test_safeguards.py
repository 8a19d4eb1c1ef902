"""Safeguards against mistakes: another archive, a restored one, edited outputs and a lost mount."""

import shutil

import numpy as np
import pytest
import tifffile
from scenes import bowl, by_path, contents, frame, save_stack

import vigpipe
from vigpipe.config import load_config
from vigpipe.pipeline.run import dry_run, run_stages

pytestmark = pytest.mark.usefixtures("plain_report")

SHAPE = (48, 64)


def plate(folder, numbers=range(6), seed=0):
    """Uncompressed, so that every plate has the same names and sizes."""
    folder.mkdir(parents=True, exist_ok=True)
    for number in numbers:
        tifffile.imwrite(folder / f"{number}.tif", frame(seed + number, bowl(1.0, SHAPE)))


def rerun(folder, source="in", how=run_stages, **settings):
    flat = folder / "flat.tif"
    if not flat.exists():
        tifffile.imwrite(flat, bowl(1.0, SHAPE).astype("f4"))
    config = load_config(profiles=flat, **settings)
    return how(str(folder / source), str(folder / "out"), config)


def restore(folder):
    """The same bytes with new times, as from a backup."""
    backup = shutil.move(folder, f"{folder}-backup")
    shutil.copytree(backup, folder, copy_function=shutil.copyfile)


def retouch(path):
    """One pixel, which leaves the file's size as it was."""
    pixels = tifffile.memmap(path)
    pixels[0, 0] += 1
    pixels.flush()
    return path.read_bytes()


@pytest.fixture
def folder(tmp_path):
    plate(tmp_path / "in")
    assert rerun(tmp_path).done["write"] == 6
    return tmp_path


@pytest.mark.parametrize("place", ["other", "in"])
def test_another_plate_of_the_same_names_and_sizes_is_refused(folder, place):
    before = contents(folder / "out")
    plate(folder / place, seed=100)
    with pytest.raises(vigpipe.VigpipeError, match="another archive"):
        rerun(folder, place)
    assert contents(folder / "out") == before


@pytest.mark.parametrize("narrowed", ["include", "paths"])
def test_a_narrow_run_refuses_another_plate_too(folder, narrowed):
    (folder / "list.txt").write_text("0.tif\n1.tif\n2.tif")
    settings = {"include": "0.tif"} if narrowed == "include" else {"paths": folder / "list.txt"}
    plate(folder / "in", range(3), seed=100)
    assert rerun(folder, **settings).done["write"] == (1 if narrowed == "include" else 3)
    plate(folder / "in", seed=200)
    with pytest.raises(vigpipe.VigpipeError, match="another archive"):
        rerun(folder, **settings)


@pytest.mark.parametrize("count", [3, 12])
def test_another_stack_in_one_block_is_refused_and_an_edited_one_is_not(tmp_path, count):
    frames = [frame(seed, bowl(1.0, SHAPE)) for seed in range(30)]
    save_stack(tmp_path / "in.zarr", frames[:12])
    rerun(tmp_path, "in.zarr")
    save_stack(tmp_path / "in.zarr", frames[12:15] + frames[3:12])
    assert rerun(tmp_path, "in.zarr").done["write"] == 1
    save_stack(tmp_path / "in.zarr", frames[3:12])
    assert rerun(tmp_path, "in.zarr").done["write"] == 1
    save_stack(tmp_path / "in.zarr", frames[-count:])
    with pytest.raises(vigpipe.VigpipeError, match="another archive"):
        rerun(tmp_path, "in.zarr")


@pytest.mark.parametrize(("write", "lost"), [("zarr", 2), ("zarr", 4), ("files", 2)])
def test_outputs_outlive_their_sources_chunks(tmp_path, write, lost):
    def pixels():
        if write == "zarr":
            return vigpipe.open_results(tmp_path / "out").corrected().values
        return tifffile.imread(sorted((tmp_path / "out/files").rglob("*.tif")))

    frames = [frame(seed, bowl(1.0, SHAPE)) for seed in range(4)]
    save_stack(tmp_path / "in.zarr", [*frames, 0 * frames[0]])
    rerun(tmp_path, "in.zarr", write=write)
    before = pixels()
    for number in range(lost):
        shutil.rmtree(tmp_path / f"in.zarr/frames/c/{number}")
    summary = rerun(tmp_path, "in.zarr", write=write)
    assert summary.failed == lost and "vanished" in summary.failures[0][1]
    np.testing.assert_array_equal(pixels(), before)
    save_stack(tmp_path / "in.zarr", [*frames, 0 * frames[0]])
    assert rerun(tmp_path, "in.zarr", write=write).counts["corrected"] == 4


def test_a_new_layout_is_refused_while_outputs_are_left_out(folder):
    rerun(folder, write="zarr")
    before = contents(folder / "out")
    with pytest.raises(vigpipe.VigpipeError, match="new layout"):
        rerun(folder, write="zarr", output={"codec": "zstd"}, include="0.tif")
    assert contents(folder / "out") == before


def test_a_file_that_the_ledger_does_not_know_is_set_aside(folder):
    (folder / "out/files/6.tif").write_bytes(b"a note")
    plate(folder / "in", [6])
    assert "6.tif" in rerun(folder).notes[0]
    assert [each.read_bytes() for each in (folder / "out/set-aside").iterdir()] == [b"a note"]


def test_a_lost_ledger_loses_no_edit_and_admits_no_other_archive(folder):
    edited = retouch(folder / "out/files/1.tif")
    (folder / "out/.vigpipe/ledger/manifest.json").unlink()
    plate(folder / "other", seed=100)
    with pytest.raises(vigpipe.VigpipeError, match="lost the ledger"):
        rerun(folder, "other")
    rerun(folder)
    assert next((folder / "out/set-aside").glob("1.*")).read_bytes() == edited


def test_a_lost_marker_rewrites_nothing(folder):
    (folder / "out/.vigpipe/workspace.json").unlink()
    assert rerun(folder).done == {}


def test_named_paths_may_start_with_the_source_as_it_was_typed(folder, monkeypatch):
    monkeypatch.chdir(folder)
    plate(folder / "in", [6, 7])
    (folder / "new.txt").write_text("in/6.tif\n./in/7.tif\n")
    config = load_config(profiles="flat.tif", paths="new.txt")
    assert run_stages("in", "out", config).done["write"] == 2


def test_new_versions_of_every_image_are_taken_once_the_outputs_are_moved_away(folder):
    plate(folder / "in", seed=100)
    (folder / "out/files").rename(folder / "old-files")
    assert rerun(folder).done["write"] == 6


def test_a_restored_and_moved_source_rewrites_only_what_differs(folder):
    restore(folder / "in")
    assert rerun(folder).done == {}
    shutil.copytree(folder / "in", folder / "moved", copy_function=shutil.copyfile)
    retouch(folder / "moved/2.tif")
    assert rerun(folder, "moved").done["write"] == 1


def test_a_zarr_store_is_known_by_its_pixels_too(tmp_path):
    frames = [frame(seed, bowl(1.0, SHAPE)) for seed in range(8)]
    save_stack(tmp_path / "in.zarr", frames[:4])
    rerun(tmp_path, "in.zarr")
    restore(tmp_path / "in.zarr")
    assert rerun(tmp_path, "in.zarr").done == {}
    save_stack(tmp_path / "other.zarr", frames[4:])
    with pytest.raises(vigpipe.VigpipeError, match="another archive"):
        rerun(tmp_path, "other.zarr")


def test_an_edited_output_stays_until_it_is_deleted(folder):
    same_size = retouch(folder / "out/files/1.tif")
    tifffile.imwrite(folder / "out/files/2.tif", np.ones((8, 8), "u2"))
    cropped = (folder / "out/files/2.tif").read_bytes()
    summary = rerun(folder, max_gain=1.5)
    assert summary.done["write"] == 4
    assert (folder / "out/files/1.tif").read_bytes() == same_size
    assert (folder / "out/files/2.tif").read_bytes() == cropped
    assert any("2 outputs" in note and "edited" in note for note in summary.notes)
    reasons = by_path(vigpipe.open_results(folder / "out").catalogue, "reason")
    assert [path for path, reason in reasons.items() if "edited" in reason] == ["1.tif", "2.tif"]

    (folder / "out/files/1.tif").unlink()
    assert rerun(folder, max_gain=1.5).done == {"write": 1}


def test_an_unreadable_output_is_set_aside_and_written_again(folder):
    before = contents(folder / "out/files")
    (folder / "out/files/3.tif").write_bytes(b"layers")
    assert any("set-aside/" in note for note in rerun(folder).notes)
    assert contents(folder / "out/files") == before
    assert list(contents(folder / "out/set-aside").values()) == [b"layers"]


def test_a_lost_mount_moves_no_profile_and_prunes_nothing(tmp_path):
    plate(tmp_path / "in/a", range(2))
    plate(tmp_path / "in/a/mount", range(2, 8))
    config = load_config(prune=True, grouping={"pattern": "^a"})
    places = str(tmp_path / "in"), str(tmp_path / "out")
    first, before = run_stages(*places, config), contents(tmp_path / "out/files")
    (tmp_path / "in/a/mount").rename(tmp_path / "away")
    for _ in range(2):
        summary = run_stages(*places, config)
        assert any("6 images have vanished" in note for note in summary.notes)
        assert summary.groups[0].corner_stops == first.groups[0].corner_stops > 0
        assert contents(tmp_path / "out/files") == before
    (tmp_path / "away").rename(tmp_path / "in/a/mount")
    back = run_stages(*places, config)
    assert (back.done, back.notes) == ({}, first.notes)


def test_vanished_images_are_pruned_once_they_are_named(folder):
    for number in range(4):
        (folder / f"in/{number}.tif").unlink()
    rerun(folder, prune=True)
    assert len(contents(folder / "out/files")) == 6
    (folder / "gone.txt").write_text("0.tif\n1.tif\n2.tif\n3.tif\n")
    summary = rerun(folder, prune=True, paths=folder / "gone.txt")
    assert sorted(contents(folder / "out/files")) == ["4.tif", "5.tif"]
    assert not any("vanished" in note for note in summary.notes)


def test_prune_is_previewed_and_deletes_only_what_was_written(folder):
    (folder / "out/files/notes.txt").write_text("mine")
    retouch(folder / "out/files/1.tif")
    (folder / "in/0.tif").unlink()
    (folder / "in/1.tif").unlink()
    before = {path: path.read_bytes() for path in folder.glob("out/**/*") if path.is_file()}
    preview = rerun(folder, how=dry_run, prune=True).notes
    assert "1 output would be deleted, since the source has gone: 0.tif" in preview
    assert {path: path.read_bytes() for path in folder.glob("out/**/*") if path.is_file()} == before

    assert any("spared" in note and "1.tif" in note for note in rerun(folder, prune=True).notes)
    left = ["1.tif", "2.tif", "3.tif", "4.tif", "5.tif"]
    assert sorted(contents(folder / "out/files")) == [*left, "notes.txt"]
    assert vigpipe.open_results(folder / "out").catalogue.path.values.tolist() == left


def test_a_gathered_store_is_pruned_too(tmp_path):
    plate(tmp_path / "in", range(4))
    rerun(tmp_path, write="zarr")
    before = vigpipe.open_results(tmp_path / "out").corrected().values
    (tmp_path / "in/1.tif").unlink()
    rerun(tmp_path, write="zarr", prune=True)
    after = vigpipe.open_results(tmp_path / "out").corrected().values
    assert (after[[0, 2, 3]] == before[[0, 2, 3]]).all()
    assert before[1].any() and not after[1].any()


@pytest.mark.parametrize("write", ["zarr", "files"])
def test_frames_that_left_a_zarr_store_are_pruned(tmp_path, write):
    frames = [frame(seed, bowl(1.0, SHAPE)) for seed in range(4)]
    settings = {"write": write, "output": {"shards": False}}
    save_stack(tmp_path / "in.zarr", frames)
    rerun(tmp_path, "in.zarr", **settings)
    save_stack(tmp_path / "in.zarr", frames[:3])
    rerun(tmp_path, "in.zarr", prune=True, **settings)
    pruned = contents(tmp_path / "out")
    shutil.rmtree(tmp_path / "out")
    rerun(tmp_path, "in.zarr", **settings)
    assert pruned == contents(tmp_path / "out")


@pytest.mark.parametrize("damage", [None, b"", "flipped"])
def test_a_damaged_catalogue_is_rebuilt(folder, damage):
    before, chunk = contents(folder / "out"), folder / "out/catalogue.zarr/status/c.0"
    if damage == "flipped":
        chunk.write_bytes(chunk.read_bytes()[:-1] + b"?")
    else:
        chunk.unlink() if damage is None else chunk.write_bytes(damage)
        with pytest.raises(vigpipe.VigpipeError, match="damaged"):
            vigpipe.open_results(folder / "out")
    assert rerun(folder).done == {}
    assert contents(folder / "out") == before
