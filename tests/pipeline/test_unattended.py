"""What someone relies on who never watches a run: no surprise, and no fault taken for a result."""

import json
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile
from scenes import bowl, contents, frame, save_stack

import vigpipe
from vigpipe.cli import main
from vigpipe.errors import UnavailableError
from vigpipe.io.files.folder import FolderSource

pytestmark = pytest.mark.usefixtures("plain_report")

SHAPE = (48, 64)
FLAT = "--profiles", "flat.tif"


def add(folder, numbers):
    Path(folder).mkdir(parents=True, exist_ok=True)
    for number in numbers:
        tifffile.imwrite(f"{folder}/{number}.tif", frame(number, bowl(1.0, SHAPE)))


def everything(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


@pytest.fixture
def ask(tmp_path, monkeypatch, capsys):
    """Runs a command in a folder of four images and a flat field, and returns its JSON."""
    monkeypatch.chdir(tmp_path)
    add("in", range(4))
    tifffile.imwrite("flat.tif", bowl(1.0, SHAPE).astype("f4"))

    def ask(*arguments, status=0):
        capsys.readouterr()
        assert main([*map(str, arguments), "--json"]) == status
        return json.loads(capsys.readouterr().out)

    return ask


def withhold(patch, path, method):
    """The file is listed, and then out of reach for this method of the source."""
    original = getattr(FolderSource, method)

    def failing(source, subject, *arguments, **options):
        if getattr(subject, "entry", subject).path == path:
            raise UnavailableError("it went missing after it was listed")
        return original(source, subject, *arguments, **options)

    patch.setattr(FolderSource, method, failing)


@pytest.mark.parametrize(
    ("flags", "cause", "words"),
    [
        ((), "origin", '`profiles` was "flat.tif"'),
        ((*FLAT, "--transfer", "gamma:2"), "settings", '`transfer` was "auto"'),
    ],
)
def test_a_rewrite_is_foretold_capped_and_explained(ask, flags, cause, words):
    assert ask("run", "in", "out", *FLAT)["outputs"] == {"new": 4, "rewritten": 0}
    add("in", [4])
    before = everything("out")
    foretold = ask("run", "in", "out", *flags, "--dry-run")
    assert everything("out") == before

    assert words in ask("run", "in", "out", *flags, "--max-rewrites", 3, status=2)["error"]
    assert everything("out/files").items() < before.items()
    assert ask("run", "in", "out", *FLAT, "--dry-run")["outputs"] == {"new": 1, "rewritten": 0}

    for told in foretold, ask("run", "in", "out", *flags, "--max-rewrites", 4):
        assert (told["outputs"], told["rewrite_causes"]) == ({"new": 1, "rewritten": 4}, {cause: 4})
        assert any("4 outputs" in each and words in each for each in told["warnings"])


def test_each_output_has_its_own_cause(ask):
    ask("run", "in", "out", *FLAT)
    tifffile.imwrite("in/0.tif", frame(9, bowl(1.0, SHAPE)))
    Path("out/files/1.tif").write_bytes(b"cut")
    Path("out/files/2.tif").unlink()
    told = ask("run", "in", "out", *FLAT)
    assert (told["outputs"]["new"], told["rewrite_causes"]) == (1, {"damage": 1, "source": 1})
    tifffile.imwrite("flat.tif", bowl(1.5, SHAPE).astype("f4"))
    assert ask("run", "in", "out", *FLAT)["rewrite_causes"] == {"refit": 4}


def test_a_new_layout_counts_as_a_rewrite(ask):
    Path("zstd.yaml").write_text("output: {codec: zstd}")
    run = "run", "in", "out", *FLAT, "--write", "zarr"
    ask(*run)
    assert "layout" in ask(*run, "--config", "zstd.yaml", "--max-rewrites", 0, status=2)["error"]
    assert ask(*run)["outputs"] == {"new": 0, "rewritten": 0}
    assert ask(*run, "--config", "zstd.yaml")["rewrite_causes"] == {"layout": 4}


def test_outputs_name_their_makers_and_an_upgrade_alone_changes_none(ask, monkeypatch):
    first = ask("run", "in", "out", *FLAT)["groups"][0]["profile"]
    with tifffile.TiffFile("out/files/0.tif") as file:
        packet = file.pages[0].tags["XMP"].value.decode()
    assert f'vigpipe:Profile="{first}"' in packet
    assert f'vigpipe:Version="{vigpipe.__version__}"' in packet

    before = contents("out/files")
    for name, module in list(sys.modules.items()):
        if name.startswith("vigpipe") and "__version__" in vars(module):
            monkeypatch.setattr(module, "__version__", "99.0")
    assert ask("run", "in", "out", *FLAT)["outputs"] == {"new": 0, "rewritten": 0}
    assert contents("out/files") == before

    second = ask("run", "in", "out", *FLAT, "--strength", 0.5)["groups"][0]["profile"]
    assert {first, second} == set(vigpipe.open_results("out").catalogue.profile.values)
    runs = ask("history", "out")["runs"]
    assert [tuple(run["outputs"].values()) for run in runs] == [(4, 0), (0, 0), (0, 4)]
    assert [run["profiles"][0]["profile"] for run in runs] == [first, first, second]
    assert runs[1]["version"] == "99.0" and runs[2]["settings"]["strength"] == 0.5


def test_a_run_that_is_cut_short_is_in_the_history(ask, monkeypatch, capsys):
    with monkeypatch.context() as patch:
        patch.setattr("vigpipe.pipeline.catalogue.commit", lambda *_: 1 / 0)
        ask("run", "in", "out", *FLAT, status=2)
    ask("run", "in", "out", *FLAT)
    assert main(["history", "out"]) == 0
    _, first, second = capsys.readouterr().out.splitlines()
    assert first.split()[2] == "4" and "cut short" in first and second.split()[2:] == ["0"] * 3


def test_only_tonights_failures_are_new(ask):
    for name, earlier in ("a.tif", []), ("b.tif", ["a.tif"]):
        Path("in", name).write_bytes(b"no image")
        told = ask("run", "in", "out", *FLAT, status=1)
        assert [each["path"] for each in told["failures"]] == [*earlier, name]
        assert [each["path"] for each in told["new_failures"]] == [name]
    assert ask("run", "in", "out", *FLAT, status=1)["new_failures"] == []


@pytest.mark.parametrize(("method", "status"), [("open", 1), ("read", 2)])
def test_the_run_after_a_passing_fault_ends_as_an_unbroken_one(ask, monkeypatch, method, status):
    """The tolerance is so wide that no refit alone would rewrite the first run's outputs."""
    Path("wide.yaml").write_text("{tolerance_stops: 9, model: off-axis, overlaps: false}")
    ask("run", "in", "unbroken", "--config", "wide.yaml")
    with monkeypatch.context() as patch:
        withhold(patch, "1.tif", method)
        assert "1.tif" in str(ask("run", "in", "out", "--config", "wide.yaml", status=status))
    ask("run", "in", "out", "--config", "wide.yaml")
    assert contents("out/files") == contents("unbroken/files")


def test_a_restored_file_that_is_out_of_reach_for_a_night_is_not_written_again(ask, monkeypatch):
    ask("run", "in", "out", *FLAT)
    Path("in/1.tif").touch()
    with monkeypatch.context() as patch:
        withhold(patch, "1.tif", "fingerprint")
        night = ask("run", "in", "out", *FLAT, status=1)
    assert night["groups"][0]["image_count"] == 4 and night["counts"]["failed"] == 1
    told = ask("run", "in", "out", *FLAT)
    assert told["counts"]["corrected"] == 4 and told["outputs"] == {"new": 0, "rewritten": 0}


@pytest.mark.parametrize("write", ["files", "none"])
def test_a_renamed_folder_is_no_lost_mount(ask, write):
    add("in/old", range(4, 10))
    run = "run", "in", "out", *FLAT, "--write", write, "--prune"
    ask(*run)
    Path("in/old").rename("in/new")
    told = ask(*run)
    assert told["counts"]["corrected"] == 10 and "as if a mount" not in str(told["warnings"])
    assert any("6 images turned up" in each for each in told["warnings"])
    assert not Path("out/files/old/4.tif").exists()

    shutil.rmtree("in/new")
    add("in/other", range(10, 16))  # of the same sizes
    assert "6 images have vanished" in str(ask(*run)["warnings"])


@pytest.mark.parametrize("source", ["in", "in.zarr"])
@pytest.mark.parametrize("write", ["files", "zarr"])
def test_verify_names_what_is_damaged_and_the_next_run_mends_it(ask, source, write):
    save_stack("in.zarr", [frame(seed, bowl(1.0, SHAPE)) for seed in range(4)])
    Path("plain.yaml").write_text("output: {shards: false, codec: none}")
    run = "run", source, "out", *FLAT, "--write", write, "--config", "plain.yaml"
    ask(*run)
    before = everything("out")
    assert ask("verify", "out")["counts"]["intact"] == 4
    assert everything("out") == before

    images = sorted(path for path, data in before.items() if len(data) >= 2 * np.prod(SHAPE))
    _, rotten, lost, _ = (
        path
        for path in images
        if path.parts[1] in ("files", "corrected.zarr") and path.suffix != ".json"
    )
    data = bytearray(before[rotten])
    data[len(data) // 2] ^= 1
    rotten.write_bytes(data)
    lost.unlink()
    for _ in range(2):
        damaged = ask("verify", "out", status=1)["damaged"]
        assert [Path(each["output"]).stem[-1] for each in damaged] == ["1", "2"]
    assert sum(ask(*run)["outputs"].values()) == 2
    assert [each.read_bytes() for each in (rotten, lost)] == [before[rotten], before[lost]]
    assert ask("verify", "out")["counts"]["intact"] == 4
    if (source, write) == ("in", "files"):
        assert list(contents("out/set-aside").values()) == [data]


@pytest.mark.parametrize("source", ["in", "in.zarr"])
def test_verify_needs_no_source(ask, source):
    save_stack("in.zarr", [frame(seed, bowl(1.0, SHAPE)) for seed in range(4)])
    written = ask("run", source, "out", *FLAT)["outputs"]["new"]
    shutil.rmtree(source)
    assert ask("verify", "out")["counts"]["intact"] == written
