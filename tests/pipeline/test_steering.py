"""--include, --exclude, --paths and overrides."""

import pytest
import tifffile
from scenes import bowl, by_path, contents, gain_error_stops, shoot

import vigpipe
from vigpipe.cli import main
from vigpipe.config import load_config
from vigpipe.pipeline.run import run_stages
from vigpipe.storage.local import LocalStore

SHAPE = (64, 96)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shoot("in/a", 2, shape=SHAPE)
    shoot("in/b", 2, first=2, shape=SHAPE)
    for name, stops in ("flat.tif", 1.2), ("weak.tif", 0.4):
        tifffile.imwrite(name, bowl(stops, SHAPE).astype("f4"))
    return tmp_path


def rerun(**settings):
    return run_stages("in", "out", load_config({"profiles": "flat.tif"} | settings))


def test_flags_choose_the_paths(folder, capsys):
    flags = ["--include", "a", "--include", "*3.jpg", "--exclude", "*1.jpg", "--exclude", "c/*"]
    assert main(["run", "in", "out", "--profiles", "flat.tif", *flags]) == 0
    assert sorted(contents(folder / "out/files")) == ["a/000.jpg", "b/003.jpg"]
    assert "'c/*' matched no path" in capsys.readouterr().out


def test_paths_left_out_keep_their_outputs_and_catch_up_later(folder):
    rerun()
    before = contents(folder / "out/files")
    (folder / "in/b/003.jpg").unlink()
    assert rerun(exclude=["b/*"], max_gain=1.1, prune=True).done == {"write": 2}
    after = contents(folder / "out/files")
    assert [path for path in sorted(before) if after[path] != before[path]] == [
        "a/000.jpg",
        "a/001.jpg",
    ]
    assert not vigpipe.open_results("out").catalogue.removed.any()
    assert rerun(max_gain=1.1).done["write"] == 1


def test_a_scope_with_no_images_is_refused(folder):
    with pytest.raises(vigpipe.VigpipeError, match="no images"):
        rerun(include="c")


def test_named_paths_are_corrected_with_no_listing(folder, monkeypatch):
    rerun()
    shoot("in/c", 3, first=4, shape=SHAPE)
    names = f"c/004.jpg\r\n\r\n{folder}/in/c/005.jpg\r\n./c/absent.jpg\r\n"
    (folder / "new.txt").write_text(names, "utf-8-sig")
    with monkeypatch.context() as patch:
        patch.setattr(LocalStore, "walk", lambda *_: pytest.fail("the source was listed"))
        summary = rerun(paths="new.txt")
    assert (summary.done["write"], summary.counts["corrected"]) == (2, 6)
    assert any("'c/absent.jpg'" in note for note in summary.notes)
    assert gain_error_stops("in/c/005.jpg", "out/files/c/005.jpg", bowl(1.2, SHAPE)) < 0.03
    assert rerun().done["write"] == 1


def test_named_paths_cannot_lead_out_of_the_source_or_into_out(folder):
    vigpipe.run("in", "in/out", profiles="flat.tif")
    (folder / "new.txt").write_text("out/files/a/000.jpg\n")
    results = vigpipe.run("in", "in/out", profiles="flat.tif", paths="new.txt")
    assert results.catalogue.sizes["image"] == 4
    (folder / "new.txt").write_text("a/000.jpg\n../flat.tif\n")
    with pytest.raises(vigpipe.VigpipeError, match=r"new\.txt, line 2"):
        rerun(paths="new.txt")


def test_an_override_gives_some_paths_their_own_profile_and_spares_the_rest(folder):
    rerun()
    (folder / "config").mkdir()
    (folder / "config/c.yaml").write_text("overrides: [{match: 'b/*', profiles: ../weak.tif}]")
    config = load_config("config/c.yaml", profiles="flat.tif")
    assert run_stages("in", "out", config).done["write"] == 2
    for path, stops in ("a/000.jpg", 1.2), ("b/002.jpg", 0.4):
        assert gain_error_stops(f"in/{path}", f"out/files/{path}", bowl(stops, SHAPE)) < 0.03
    tifffile.imwrite("weak.tif", bowl(0.8, SHAPE).astype("f4"))
    assert run_stages("in", "out", config).done == {"write": 2}


def test_an_override_may_estimate_with_its_own_model_and_level(folder):
    override = {"match": "b", "profiles": None, "model": "off-axis", "black_level": 2}
    rerun(overrides=[override | {"cautious": False}])
    results = vigpipe.open_results("out")
    groups = by_path(results.catalogue, "image_group")
    given, own = (results.profiles[groups[path]] for path in ("a/000.jpg", "b/002.jpg"))
    assert (given.origin, given.black_level) == ("flat field: flat.tif", 0)
    assert (own.origin, own.model, own.black_level) == ("estimated", "off-axis", 2)


def test_a_cap_on_the_gain_splits_no_group(folder):
    rerun()
    summary = rerun(overrides=[{"match": "a/000.jpg", "max_gain": 1}])
    assert (summary.done, len(summary.groups)) == ({"write": 1}, 1)
    assert gain_error_stops("in/a/000.jpg", "out/files/a/000.jpg", bowl(0, SHAPE)) < 0.03
