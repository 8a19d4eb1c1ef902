import re
import subprocess
import sys

import pytest
from scenes import by_path, contents, save, shoot

import vigpipe
from vigpipe.cli import main


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shoot("in", 5)


def imported_by(*arguments):
    code = "import sys; from vigpipe.cli import main\ntry: main()\nfinally: print(*sys.modules)"
    return set(subprocess.check_output([sys.executable, "-c", code, *arguments], text=True).split())


def test_help_and_an_idle_rerun_import_nothing_heavy():
    heavy = {"prefect", "dask", "numba", "xarray", "scipy"}
    assert "vigpipe.cli.arguments" in imported_by("--help")
    assert not imported_by("--help") & heavy
    assert imported_by("run", "in", "out") & heavy >= {"dask", "numba"}
    assert not imported_by("run", "in", "out") & heavy


def test_unreadable_images_fail_and_the_rest_finish(tmp_path, capsys):
    save(tmp_path / "in/empty.jpg", b"")
    save(tmp_path / "in/cut\x1b[31m.jpg", (tmp_path / "in/000.jpg").read_bytes()[:3000])
    save(tmp_path / "in/clip.mp4", b"video")
    assert main(["run", "in", "out"]) == 1
    printed = capsys.readouterr().out
    assert "5 corrected, 1 skipped, 2 failed" in printed
    assert re.search(r"failed: empty.jpg: .*empty", printed)
    assert "\x1b" not in printed
    assert sorted(contents("out/files")) == [f"00{n}.jpg" for n in range(5)]
    assert by_path(vigpipe.open_results("out").catalogue, "reason")["clip.mp4"] == "a video"
    assert main(["run", "in", "out"]) == 1


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("run missing out", "does not exist"),
        ("run empty out", "holds no images"),
        ("run in in", "overwrite the source"),
        ("run in .", "did not write"),
        ("run in theirs", "did not write"),
        ("run in bad.yaml", "is a file"),
        ("run in out --config bad.yaml", "did you mean 'method'"),
        ("run in out --config none.yaml", "cannot read"),
        ("run in out --method best", "unknown method"),
        ("run in out --workers 0", "workers"),
        ("run in out --profiles none.xml", "does not exist"),
        ("run in out --metadata bad.yaml", "bad.yaml"),
        ("ingest in theirs", "did not write"),
        ("export theirs dest --format flat", "no complete catalogue"),
        ("demo theirs", "did not write"),
    ],
)
def test_refusal_is_one_line_and_writes_nothing(tmp_path, capsys, arguments, cause):
    save(tmp_path / "empty/notes.txt", b"no image")
    save(tmp_path / "theirs/thesis.txt", b"precious")
    save(tmp_path / "bad.yaml", b"methd: auto")
    before = sorted(tmp_path.rglob("*"))
    assert main(arguments.split()) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line
    assert sorted(tmp_path.rglob("*")) == before


def test_own_outputs_are_not_overwritten_as_a_source(capsys):
    main(["run", "in", "out"])
    before = contents("out")
    assert main(["run", "out/files", "out"]) == 2
    assert contents("out") == before


def test_out_may_lie_inside_the_source():
    assert main(["run", "in", "in/out"]) == main(["run", "in", "in/out"]) == 0
    assert vigpipe.open_results("in/out").catalogue.sizes["image"] == 5


def test_dry_run_lists_groups_and_writes_nothing(tmp_path, capsys):
    assert main(["run", "in", "out", "--dry-run"]) == 0
    assert re.search(r"5 +estimated +Acme Body, Prime, 35 mm, f/4", capsys.readouterr().out)
    assert not (tmp_path / "out").exists()


def test_image_past_the_limit_is_refused_until_it_is_raised(tmp_path):
    save(tmp_path / "small.yaml", b"max_megapixels: 0.01\nwrite: zarr")
    assert main(["run", "in", "out", "--config", "small.yaml", "--write", "files"]) == 1
    assert "past the limit" in vigpipe.open_results("out").catalogue.reason[0].item()
    assert main(["run", "in", "out"]) == 0


def test_demo_recovers_its_lenses(capsys):
    assert main(["demo"]) == 0
    rows = re.findall(r"mm +16 +([\d.]+) +([\d.]+)", capsys.readouterr().out)
    assert len(rows) == 3
    assert all(abs(float(true) - float(found)) < 0.12 for true, found in rows)
    assert main(["demo"]) == 0


def test_evaluate_prints_its_table(tmp_path, capsys):
    assert main(["evaluate", "in", "--count", "1", "--method", "gradient"]) == 0
    assert "gradient" in capsys.readouterr().out
    assert (tmp_path / "vigpipe-evaluation/evaluation.png").exists()
