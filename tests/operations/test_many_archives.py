"""`correct_archives`, against a real Prefect server and a Dask cluster."""

import shutil
from collections import Counter
from itertools import accumulate
from threading import Barrier

import httpx
import pytest
from operations.archives import add_photos, contents, differences
from operations.processes import PATIENCE_SECONDS, wait_for

import vigpipe
from vigpipe import VigpipeError
from vigpipe.execution import connection


@pytest.fixture
def flows(api):
    import vigpipe.flows

    return vigpipe.flows


def archives_in(folder, count):
    for number in range(count):
        add_photos(folder / f"in{number}", [number])
    return [{"source": folder / f"in{n}", "out": folder / f"out{n}"} for n in range(count)]


def most_at_once(runs):
    changes = [(run["start_time"], 1) for run in runs] + [(run["end_time"], -1) for run in runs]
    return max(accumulate(change for _, change in sorted(changes)))


def test_archives_run_side_by_side_on_one_cluster_and_fail_alone(
    flows, api, flat, tmp_path, monkeypatch
):
    from vigpipe.flows import running

    archives = archives_in(tmp_path, 4)
    shutil.rmtree(tmp_path / "in1")
    (tmp_path / "in3/cut.jpg").write_bytes(b"no image")
    options = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None}
    options |= {"processes": False, "n_workers": 2, "threads_per_worker": 1}
    settings = {"profiles": str(flat), "max_concurrent_archives": 2}
    started, start = [], connection.open_client
    monkeypatch.setattr(connection, "open_client", lambda c: started.append(c) or start(c))

    both, run_stages = Barrier(2, timeout=PATIENCE_SECONDS), running.run_stages

    def together(source, *more):
        if source.endswith(("in0", "in2")):
            both.wait()
        return run_stages(source, *more)

    monkeypatch.setattr(running, "run_stages", together)
    cluster = {"cluster": {"class": "distributed.LocalCluster", "options": options}}
    results = flows.correct_archives(archives, settings=settings | cluster)["archives"]

    assert len(started) == 1
    assert [each["out"] for each in results] == [str(each["out"]) for each in archives]
    assert results[1]["error"] == f"{tmp_path}/in1 does not exist"
    counts = [results[at]["counts"] for at in (0, 2, 3)]
    assert [(each["corrected"], each["failed"]) for each in counts] == [(2, 0), (2, 0), (2, 1)]
    vigpipe.run(tmp_path / "in2", tmp_path / "alone", profiles=flat)
    assert not differences(*(contents(tmp_path / name, "files") for name in ("out2", "alone")))

    subflows = [api.runs(each["out"])[0] for each in archives]
    states = [run["state_name"] for run in subflows]
    assert states == ["Completed", "Failed", "Completed", "CompletedWithFailures"]
    assert most_at_once(subflows) == 2
    assert "2 corrected" in api.artifacts(subflows[0])["vigpipe-summary"]
    assert "cut.jpg" in api.artifacts(subflows[3])["vigpipe-failures"]
    parent = api.parent(subflows[0])
    assert {api.parent(run)["id"] for run in subflows} == {parent["id"]}
    assert (parent["name"], parent["state_name"]) == ("4 archives", "CompletedWithFailures")
    table = api.artifacts(parent)["vigpipe-archives"].replace("\\", "")
    assert table.startswith("# 4 archives; 1 could not be corrected; 1 image failed")
    assert f"| 3 | OK | 2 | 0 | 2 | 0 | {tmp_path}/in2 | {tmp_path}/out2 |" in table
    assert f"Archive 2: {tmp_path}/in1 does not exist" in table


def test_cancelling_the_parent_stops_its_subflows(flows, api, flat, tmp_path, monkeypatch):
    from prefect.exceptions import CancelledRun

    from vigpipe.flows import running
    from vigpipe.runtime.cancellation import check_for_stop

    archives, both = archives_in(tmp_path, 3), Barrier(2)

    def until_stopped(source, out, *_):
        if both.wait() == 0:
            parent = api.parent(api.runs(out)[0])
            api.post(f"flow_runs/{parent['id']}/set_state", state={"type": "CANCELLING"})
        wait_for(check_for_stop)

    monkeypatch.setattr(running, "run_stages", until_stopped)
    with pytest.raises(CancelledRun):
        flows.correct_archives(archives, settings={"max_concurrent_archives": 2})
    runs = [run for each in archives for run in api.runs(each["out"])]
    assert Counter(run["state_type"] for run in runs) == {"CANCELLED": 2}
    assert api.parent(runs[0])["state_type"] == "CANCELLED"


def test_a_subflow_that_a_busy_server_refuses_is_started_again(flows, monkeypatch):
    from vigpipe.flows import archives

    request, answers = httpx.Request("POST", "http://127.0.0.1"), [{"out": "b"}]
    answers.append(httpx.HTTPStatusError("", request=request, response=httpx.Response(503)))

    def subflow(*_):
        if isinstance(answer := answers.pop(), Exception):
            raise answer
        return answer

    monkeypatch.setattr(archives, "correct_archive", subflow)
    assert archives._subflow("a", "b", None, None) == {"out": "b"}


def test_archives_that_finish_add_to_a_library(flows, api, photos, tmp_path):
    archives = [
        {"source": source, "out": tmp_path / source.name} for source in (photos, tmp_path / "no")
    ]
    archives[1]["out"] = tmp_path / "nothing"
    settings = {
        "write": "none",
        "include": "wide-0[0-3].jpg",
        "overlaps": False,
        "tone_curve": False,
    }
    result = flows.correct_archives(archives, settings=settings, library=tmp_path / "library")
    assert (result["library"]["version"], result["library"]["is_new"]) == (1, True)
    [stops] = vigpipe.open_results(tmp_path / "library").catalogue.corner_stops.values
    assert stops == pytest.approx(result["archives"][0]["groups"][0]["corner_stops"], abs=0.02)

    refused = flows.correct_archives(archives[:1], settings=settings, library=photos)
    assert str(photos) in refused["library"]["error"] and "error" not in refused["archives"][0]


@pytest.mark.parametrize(
    ("archives", "message"),
    [
        (
            [{"source": "a", "out": "b"}, {"source": "c"}],
            "archive 2 must have a `source`, an `out`",
        ),
        (
            [{"source": "a", "out": "b"}, {"source": "c", "out": "b/"}],
            "2 archives have the `out` b;",
        ),
    ],
)
def test_a_wrong_list_is_refused(flows, archives, message):
    with pytest.raises(VigpipeError, match=message):
        flows.correct_archives(archives)
