"""A user who can write almost nowhere, and a reader who goes away. `.ci/lowest` has whole runs."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import vigpipe
from vigpipe.runtime import cache_folders as folders

AS_ANY_USER = ["setpriv", "--bounding-set=-dac_override", "--inh-caps=-all"] * (os.getuid() == 0)
"""Root may write anywhere, until it gives up that right."""
PLACES = "NUMBA_CACHE_DIR", "MPLCONFIGDIR", "PREFECT_HOME"


@pytest.mark.parametrize("first", ["os", "numba"])
def test_kernels_load_with_a_read_only_install_and_home(tmp_path, first):
    home, temporary = tmp_path / "home", tmp_path / "tmp"
    ignored = shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(vigpipe.__file__).parent, home / "vigpipe", ignore=ignored)
    temporary.mkdir()
    for folder, _, _ in os.walk(home):
        Path(folder).chmod(0o555)
    code = (
        f"import {first}, vigpipe.optics.kernels as k, matplotlib as m; print(k, m.get_cachedir())"
    )
    done = subprocess.run(
        [*AS_ANY_USER, sys.executable, "-c", code],
        cwd=home,
        env={"HOME": str(home), "TMPDIR": str(temporary), "PATH": os.environ["PATH"]},
        capture_output=True,
        text=True,
    )
    assert (done.returncode, done.stderr) == (0, "")
    assert str(home) in done.stdout
    [private] = temporary.iterdir()
    assert {each.name for each in private.iterdir()} == {"numba_cache_dir", "mplconfigdir"}


@pytest.fixture
def environment(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "environ", {"HOME": os.devnull, "TMPDIR": str(tmp_path)})
    return os.environ


def test_a_cache_folder_that_others_can_change_is_not_used(environment, tmp_path):
    shared = tmp_path / f"vigpipe-{os.getuid()}"
    shared.mkdir()
    shared.chmod(0o777)
    folders.provide_folders()
    used = Path(environment["PREFECT_HOME"]).parent
    assert used != shared
    assert (used.parent, used.stat().st_mode & 0o777) == (tmp_path, 0o700)


@pytest.mark.parametrize("given", [dict.fromkeys(PLACES, "/mine"), {"HOME": "."}])
def test_a_users_own_places_stand(environment, tmp_path, monkeypatch, given):
    monkeypatch.chdir(tmp_path)
    before = dict(environment := environment | given)
    monkeypatch.setattr(os, "environ", environment)
    folders.provide_folders()
    assert environment == before


@pytest.mark.parametrize("command", ["help", "run"])
def test_a_closed_pipe_is_no_error(photos, tmp_path, command):
    words = ["--help"] if command == "help" else ["run", photos, tmp_path, "--dry-run"]
    reading, writing = os.pipe()
    os.close(reading)
    done = subprocess.run(
        [sys.executable, "-m", "vigpipe", *words], stdout=writing, stderr=subprocess.PIPE
    )
    os.close(writing)
    assert (done.returncode, done.stderr) == (0, b"")
