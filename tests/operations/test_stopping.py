"""However a run is stopped, it ends within an image or two, and the next does only the rest."""

import json
import os
import re
import signal
import sqlite3
import subprocess
import sys
from contextlib import closing, contextmanager
from pathlib import Path

import psutil
import pytest
from operations.archives import differences, products
from operations.processes import running, wait_for

from vigpipe.config import load_config
from vigpipe.pipeline.run import run_stages

CLUSTER = Path(__file__).parents[2] / "configs/cluster.yaml"
ADVICE = "; the same command goes on from here"
PROGRESS_LINE = re.compile(r"\d{4}-\d\d-\d\dT")


@pytest.fixture
def interrupted(photos, flat, direct_flat, brake, tmp_path):
    """Yields a run in the middle of its one batch. Then checks what it left, once it has ended."""
    out = tmp_path / "out"

    def written():
        return len(list(out.glob("files/*.jpg")))

    @contextmanager
    def run(*flags):
        command = "vigpipe", "run", photos, out, "--profiles", flat, "--workers", 1
        with running(tmp_path, *command, *flags) as program:
            wait_for(lambda: written() >= 3, program)
            children = psutil.Process(program.process.pid).children(recursive=True)
            yield program
            program.wait()
            wait_for(lambda: not any(map(is_alive, children)))
        kept = written()
        assert kept <= 6
        done = run_stages(str(photos), str(out), load_config(profiles=flat)).done
        assert done == {"write": 16 - kept}
        assert not differences(products(out), direct_flat)

    return run


def is_alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def said(program):
    return [line for line in program.output.splitlines() if not PROGRESS_LINE.match(line)]


def test_sigterm_stops_a_run(interrupted):
    with interrupted("--json") as program:
        program.process.terminate()
        program.process.terminate()  # as `timeout` does
    assert program.wait() == 143
    line, document = said(program)
    assert line == f"vigpipe: terminated{ADVICE}"
    assert json.loads(document)["error"] == f"terminated{ADVICE}"


def test_ctrl_c_stops_a_run_and_the_cluster_that_it_started(interrupted):
    with interrupted("--config", CLUSTER) as program:
        os.killpg(program.process.pid, signal.SIGINT)  # a terminal sends it to the workers too
    assert (program.wait(), said(program)) == (130, [f"vigpipe: interrupted{ADVICE}"])


@pytest.mark.parametrize(("name", "status"), [("SIGINT", 130), ("SIGKILL", -9)])
def test_worker_processes_end_with_their_run(photos, flat, brake, tmp_path, name, status):
    (tmp_path / "config.yaml").write_text(f"{{processes: true, workers: 1, profiles: {flat}}}")
    command = "vigpipe", "run", photos, tmp_path / "out", "--config", "config.yaml"
    with running(tmp_path, *command) as program:
        wait_for(lambda: len(list(tmp_path.glob("out/files/*.jpg"))) >= 3, program)
        children = psutil.Process(program.process.pid).children(recursive=True)
        (os.killpg if name == "SIGINT" else os.kill)(program.process.pid, signal.Signals[name])
        assert program.wait() == status
        wait_for(lambda: not any(map(is_alive, children)))
    written = len(list(tmp_path.glob("out/files/*.jpg")))
    assert children and written <= 5
    if name == "SIGINT":
        assert said(program) == [f"vigpipe: interrupted{ADVICE}"]
        done = run_stages(str(photos), str(tmp_path / "out"), load_config(profiles=flat)).done
        assert done == {"write": 16 - written}


def test_a_cancel_in_prefect_stops_a_flow(api, interrupted, tmp_path):
    with interrupted() as program:
        [run] = api.runs(tmp_path / "out")
        wait_for(lambda: 0 < api.artifacts(run).get("vigpipe-write", 0) < 100, program)
        api.post(f"flow_runs/{run['id']}/set_state", state={"type": "CANCELLING"})
    assert (program.wait(), said(program)) == (130, [f"vigpipe: cancelled in Prefect{ADVICE}"])
    assert [run["state_type"] for run in api.runs(tmp_path / "out")] == ["CANCELLED"]


def test_sigterm_stops_a_flow(api, interrupted, tmp_path):
    with interrupted() as program:
        program.process.terminate()
    assert (program.wait(), said(program)) == (143, [f"vigpipe: terminated{ADVICE}"])
    assert [run["state_type"] for run in api.runs(tmp_path / "out")] == ["CRASHED"]


def test_a_temporary_server_stays_to_hear_of_ctrl_c(
    prefect_server, interrupted, tmp_path, monkeypatch
):
    prefect_server.copy_database(tmp_path / "home")  # a new one would take seconds to build
    monkeypatch.setenv("PREFECT_HOME", str(tmp_path / "home"))
    with interrupted("--prefect") as program:
        os.killpg(program.process.pid, signal.SIGINT)
    assert (program.wait(), said(program)) == (130, [f"vigpipe: interrupted{ADVICE}"])
    with closing(sqlite3.connect(tmp_path / "home/prefect.db")) as database:
        query = "SELECT state_type FROM flow_run WHERE instr(parameters, ?)"
        assert database.execute(query, [str(tmp_path)]).fetchall() == [("CANCELLED",)]


@pytest.mark.parametrize(("patience", "signals"), [(0.1, 1), (600, 2)])
def test_a_stop_that_hangs_ends_by_its_deadline_or_a_second_ctrl_c(patience, signals):
    code = f"""if True:
        import signal, threading
        from vigpipe.cli import commands, main, signals

        def hang(given):
            for _ in range({signals}):
                try:
                    signal.raise_signal(signal.SIGINT)
                except BaseException:
                    pass
            threading.Event().wait()

        signal.signal(signal.SIGINT, signal.default_int_handler)
        signals.PATIENCE_SECONDS, commands.demo = {patience}, hang
        main(["demo"])
    """
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=120)
    assert (done.returncode, done.stderr) == (130, f"vigpipe: interrupted{ADVICE}\n")
