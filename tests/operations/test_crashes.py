"""kill -9 and a full disk, at the steps of every stage and of the commit."""

import json
import re
import shutil
import signal
import subprocess
import sys
from dataclasses import dataclass
from functools import cache
from itertools import groupby, product
from pathlib import Path

import pytest
import xarray
from operations.archives import add_photos, contents, differences, make_stack

from vigpipe import VigpipeError, open_results

SETTINGS = {"workers": 1, "batch_size": 2}
"""One worker makes the order of steps the same in every run."""
REWRITE = {"model": "off-axis", "max_gain": 1.5, "sample": 4}
FIRST = {"model": "off-axis", "sample": 3}
MARKERS = {"workspace.json", "catalogue.json", "finished.json", "zarr-slots.json", "profiles"}
"""A kill just before one of these leaves what a kill at a neighbouring step does."""
SAME_FOR_EVERY_SINK = {
    "statistics",
    "overlaps",
    "tones",
    "fits",
    "next-catalogue",
    "catalogue.zarr",
}
"""These phases are broken only in one first run and in one rewrite."""
THOROUGH = ("files", "first"), ("zarr", "rewrite")


@pytest.fixture(scope="module")
def drive():
    command = [sys.executable, Path(__file__).with_name("crash_driver.py")]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, **pipes) as driver:

        def ask(source, out, settings, **how):
            order = {"source": str(source), "out": str(out), "settings": SETTINGS | settings}
            print(json.dumps(order | how), file=driver.stdin, flush=True)
            answer = json.loads(driver.stdout.readline())
            assert "traceback" not in answer, answer["traceback"]
            return answer

        yield ask


@dataclass
class Scene:
    """A run that will be broken: what OUT holds before it, and after it if unbroken."""

    drive: object
    source: Path
    settings: dict
    before: Path | None
    after: Path
    steps: list
    is_thorough: bool

    def broken(self, out, **how):
        if self.before:
            shutil.copytree(self.before, out)
        return self.drive(self.source, out, self.settings, **how)


@pytest.fixture(
    scope="module",
    params=[*product(("files", "zarr"), ("first", "rewrite")), ("files to zarr", "rewrite")],
    ids=", ".join,
)
def scene(request, drive, tmp_path_factory):
    (kind, turn), folder = request.param, tmp_path_factory.mktemp("scene")
    source, before, after = folder / "source", folder / "before", folder / "after"
    make_stack(source, 4) if kind == "zarr" else add_photos(source, range(4))
    write = {"write": kind.split()[-1]}
    if kind == "zarr":
        write["output"] = {"shards": 2}  # else so few frames would all be one block
    drive(source, before, FIRST | write)
    if turn == "rewrite":
        shutil.copytree(before, after)
    settings = (REWRITE if turn == "rewrite" else FIRST) | write
    unbroken = drive(source, after, settings)
    assert {"measure", "fit", "write"} <= unbroken["done"].keys()
    assert "corrected" in open_results(after).catalogue["status"]
    before = before if turn == "rewrite" else None
    return Scene(
        drive, source, settings, before, after, unbroken["steps"], request.param in THOROUGH
    )


def phase(step):
    """Steps of one phase do the same to files of one kind."""
    verb, key = step
    parts = key.removeprefix(".vigpipe/").removeprefix("ledger/").split("/")
    return verb, parts[0], len(parts) <= 2 and parts[-1] == "zarr.json"


def turning_points(steps):
    """For each phase, the step in the middle of its longest stretch."""
    longest = {}
    for name, stretch in groupby(range(len(steps)), lambda at: phase(steps[at])):
        longest[name] = max(list(stretch), longest.get(name, []), key=len)
    return sorted(
        stretch[len(stretch) // 2] for name, stretch in longest.items() if name[1] not in MARKERS
    )


def is_image(key):
    return key.startswith("files/") or re.match(r"corrected\.zarr/images/c[./]", key)


@cache
def finished(out):
    """The catalogue of a run that stays as it is."""
    return open_results(out).catalogue


def check_nothing_half_made_passes(scene, out):
    whole = [each for each in (scene.before, scene.after) if each]
    try:
        catalogue = open_results(out).catalogue
    except VigpipeError as error:
        assert not scene.before, "the earlier catalogue was lost"
        assert "no run there has finished" in str(error)
    else:
        [like] = (each for each in whole if catalogue.identical(finished(each)))
        if like == scene.after:  # then all that it describes must be there
            for prefix in "files", "corrected.zarr":
                assert not differences(contents(out, prefix), contents(scene.after, prefix))
    for key, data in contents(out, "files").items():
        assert data in [(each / key).read_bytes() for each in whole]
    for name in "catalogue.zarr", "corrected.zarr":
        if contents(out, name) not in [contents(each, name) for each in whole]:
            with pytest.raises((FileNotFoundError, ValueError)):
                xarray.open_zarr(out / name, consolidated=False, chunks=None)


def check_rerun_resumes(scene, out, broken):
    rerun = scene.drive(scene.source, out, scene.settings)
    assert "done" in rerun, rerun
    timed = ".vigpipe/zarr-copies.json"  # which notes when each copied coordinate was modified
    assert set(differences(contents(out), contents(scene.after))) <= {timed}
    written = [{key for verb, key in each["steps"] if verb == "write"} for each in (broken, rerun)]
    again = written[0] & written[1]
    assert not [key for key in again if re.match(r"\.vigpipe/(statistics|fits|profiles)/", key)]
    frames_a_batch = SETTINGS["batch_size"] * (2 if (scene.source / "zarr.json").exists() else 1)
    assert len([key for key in again if is_image(key)]) <= frames_a_batch


def test_a_killed_run_leaves_whole_states_and_resumes_to_the_same_bytes(scene, tmp_path, subtests):
    points = turning_points(scene.steps)
    reached = {phase(scene.steps[at])[1] for at in points}
    assert {"journal", "statistics", "fits", "next-catalogue", "catalogue.zarr"} <= reached
    if not scene.is_thorough:
        points = [at for at in points if phase(scene.steps[at])[1] not in SAME_FOR_EVERY_SINK]
    # The last is a real kill. At each other point, OUT is copied as a kill would leave it.
    killed = scene.broken(tmp_path / "out", fault="kill", at_step=points[-1], copy_at=points[:-1])
    assert killed["status"] == -signal.SIGKILL
    (tmp_path / "out").rename(tmp_path / f"out-{points[-1]}")
    for at in points:
        with subtests.test(before=scene.steps[at], at=at):
            check_nothing_half_made_passes(scene, tmp_path / f"out-{at}")
            check_rerun_resumes(scene, tmp_path / f"out-{at}", {"steps": killed["steps"][:at]})


@pytest.mark.parametrize("filled_by", ["images", "catalogue"])
def test_a_full_disk_is_one_line_and_the_next_run_resumes(scene, tmp_path, filled_by):
    fills = is_image if filled_by == "images" else re.compile("catalogue.zarr/").match
    steps = [at for at, (verb, key) in enumerate(scene.steps) if verb == "write" and fills(key)]
    broken = scene.broken(tmp_path / "out", fault="full", at_step=steps[-3:][0])
    assert re.fullmatch(r"cannot write \S+: the disk is full", broken["refusal"])
    check_nothing_half_made_passes(scene, tmp_path / "out")
    check_rerun_resumes(scene, tmp_path / "out", broken)


def test_headers_read_before_a_kill_are_not_read_again(drive, tmp_path):
    source, out = tmp_path / "source", tmp_path / "out"
    add_photos(source, range(24))
    steps = drive(source, tmp_path / "unbroken", FIRST)["steps"]
    second_batch = [at for at, (_, key) in enumerate(steps) if "/headers/" in key][1]
    drive(source, out, FIRST, fault="kill", at_step=second_batch)
    assert drive(source, out, FIRST)["done"]["scan"] == 48 - 8


def test_a_kill_under_other_settings_leaves_no_trace_once_they_are_taken_back(drive, tmp_path):
    source, out = tmp_path / "source", tmp_path / "out"
    add_photos(source, range(8))
    drive(source, out, FIRST)
    before = contents(out)
    for changed in {"max_megapixels": 0.001}, REWRITE:
        shutil.copytree(out, tmp_path / "trial")
        steps = drive(source, tmp_path / "trial", FIRST | changed)["steps"]
        shutil.rmtree(tmp_path / "trial")
        effects = [at for at, (_, key) in enumerate(steps) if is_image(key)]
        effects = effects or [at for at, (_, key) in enumerate(steps) if "/sums/" in key] * 2
        assert drive(source, out, FIRST | changed, fault="kill", at_step=effects[1])["status"]
        drive(source, out, FIRST)
        changes = differences(before, contents(out))
        assert not [key for key in changes if not key.startswith(".vigpipe/profiles/")]
