"""What a log and a program are told."""

import json
import shutil
import time

import pytest

import vigpipe
from vigpipe.cli import main
from vigpipe.execution.progress import Tracker


def test_json_gives_the_result_and_true_counts(photos, tmp_path, capsys):
    source, out = shutil.copytree(photos, tmp_path / "source"), tmp_path / "out"
    (source / "cut\n.jpg").write_bytes((source / "wide-00.jpg").read_bytes()[:2000])
    (tmp_path / "table.csv").write_text("path,lens\nmissing.jpg,wide\n")
    command = ["run", str(source), str(out), "--metadata", str(tmp_path / "table.csv")]

    assert main([*command, "--json", "--dry-run"]) == 0
    preview = json.loads(capsys.readouterr().out)
    assert (preview["counts"]["found"], preview["report"]) == (17, None)

    assert main([*command, "--json"]) == 1
    document = json.loads(capsys.readouterr().out, parse_constant=pytest.fail)
    assert (document["out"], document["report"]) == (str(out), str(out / "report.html"))
    assert document["counts"] == {"corrected": 16, "unchanged": 0, "skipped": 0, "failed": 1}
    assert document["done"]["write"] == 16
    assert [each["path"] for each in document["failures"]] == ["cut\n.jpg"]
    assert any("missing.jpg" in warning for warning in document["warnings"])
    catalogue = vigpipe.open_results(out).catalogue
    for name in "group", "title", "image_count", "corner_stops", "model", "origin":
        values = [group[name] for group in document["groups"]]
        assert values == pytest.approx(catalogue[name].values.tolist(), abs=1e-4)

    assert main([*command, "--json"]) == 1
    nothing_new = {"done": {}, "new_failures": [], "outputs": {"new": 0, "rewritten": 0}}
    assert json.loads(capsys.readouterr().out) == document | nothing_new


def test_json_gives_the_cause_of_a_refusal(tmp_path, capsys):
    assert main(["run", str(tmp_path / "none"), str(tmp_path / "out"), "--json"]) == 2
    assert json.loads(capsys.readouterr().out)["error"] == f"{tmp_path}/none does not exist"


def test_a_log_is_told_by_the_clock_and_not_by_the_count():
    tracker, start = Tracker(), time.monotonic()
    tracker("measure", 4, 4)
    tracker("write", 1, 4)
    assert tracker.due_lines(start + 1) == tracker.last_lines() == []
    assert tracker.due_lines(start + 10) == [
        "measure: 4 done in 0:00:00",
        "write: 1 of 4 (25%) after 0:00:10, about 0:00:30 left",
    ]
    told = [second for second in range(11, 3600) if tracker.due_lines(start + second)]
    assert told[0] <= 16 and told[-1] - told[-2] in (60, 61)
    tracker("write", 4, 4)
    assert tracker.last_lines() == ["write: 4 done in 0:00:00"]
