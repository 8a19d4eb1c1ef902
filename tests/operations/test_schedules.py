"""`vigpipe serve` and the work-pool deployment, against a real Prefect server."""

import signal
from importlib.resources import files
from itertools import pairwise
from pathlib import Path

import pytest
import yaml
from operations.archives import add_photos, contents, differences
from operations.processes import finished, running, wait_for

import vigpipe
from vigpipe import VigpipeError
from vigpipe.config import load_config
from vigpipe.storage import open_store
from vigpipe.storage.lock import hold


def test_a_schedule_outlives_a_kill_and_a_restart_of_the_server(api, flat, brake, tmp_path):
    from vigpipe.flows import correct_archive
    from vigpipe.flows.schedule import serve

    source, out, config = tmp_path / "photos", tmp_path / "out", tmp_path / "config.yaml"
    old = add_photos(source, range(3))
    add_photos(tmp_path / "new", [8])
    settings = {"source": "photos", "out": "out", "profiles": str(flat)}
    settings["schedule"] = {"interval_seconds": 2, "name": "twice"}
    config.write_text(yaml.safe_dump(settings))
    # As the last release left it.
    places = {"source": str(source), "out": str(out)}
    correct_archive.to_deployment("twice", parameters=places, concurrency_limit=1).apply()

    def runs(state):
        return api.runs(out, state)

    def work_done():
        summaries = (api.artifacts(run)["vigpipe-summary"] for run in runs("COMPLETED"))
        lines = (text.partition("Work in this run: ")[2].partition("\n")[0] for text in summaries)
        return [line for line in lines if line != "none"]

    def versions():
        return [(out / "files" / name).stat().st_mtime_ns for name in old]

    def is_writing(but=None):
        found = [run for run in runs("RUNNING") if run["id"] != but]
        return found and "vigpipe-write" in api.artifacts(found[0]) and found[0]["id"]

    command = tmp_path / "elsewhere", "vigpipe", "serve", "--config", config
    with running(*command) as server:
        dead = wait_for(is_writing, server)
        server.kill()

    with running(*command) as server:
        survivor = wait_for(lambda: is_writing(but=dead), server)
        assert [run["id"] for run in runs("CRASHED")] == [dead]
        # Prefect would crash a run with such a lease at its next renewal, minutes after a restart.
        assert not runs("RUNNING")[0]["state"]["state_details"]["deployment_concurrency_lease_id"]
        api.close()
        brake.unlink()
        wait_for((out / "report.html").exists, server)
        before = versions()
        (tmp_path / "new").rename(source / "new")
        api.start()
        first, second = wait_for(lambda: len(done := work_done()) == 2 and done, server)
        completed = sorted(runs("COMPLETED"), key=lambda run: run["start_time"])
        server.process.send_signal(signal.SIGTERM)
        assert server.wait() == 0, server.output

    assert completed[0]["id"] == survivor
    assert all(one["end_time"] <= next_["start_time"] for one, next_ in pairwise(completed))
    assert "write" in first and second.endswith("write 2")
    assert versions() == before
    vigpipe.run(source, tmp_path / "direct", profiles=flat)
    assert not differences(contents(out, "files"), contents(tmp_path / "direct", "files"))
    assert runs("CANCELLED"), "runs that came due during another did not pile up"
    assert not runs("FAILED")

    other = tmp_path / "other.yaml"
    other.write_text(yaml.safe_dump(settings | {"out": "other"}))
    with pytest.raises(VigpipeError, match="belongs to another archive"):
        serve(other)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (None, "cannot read the config"),
        ("source: a", "lacks out and schedule"),
        ("{out: a, archives: [{source: a, out: b}]}", "both archives and a source or out"),
        ("{source: a, out: b, library: c}", "needs source and out listed in archives"),
        ("{archives: [{source: a}]}", "archives.*out"),
        ("{source: a, out: b, schedule: {cron: often}}", "schedule: .*cron"),
        ("{source: a, out: b, schedule: {cron: '0 2 * * *', timezone: Mars}}", "timezone 'Mars'"),
        ("{source: a, out: b, schedule: {interval_seconds: 60, name: a/b}}", "schedule: .*a/b"),
        ("{source: 's3://me:word@a', out: b, schedule: {interval_seconds: 60}}", "password"),
        ("{source: a, out: b, schedule: {cron: '0 2 * * *'}}", "needs a Prefect server"),
    ],
)
def test_what_serve_lacks_is_one_line(tmp_path, text, message):
    from vigpipe.flows.schedule import serve

    if text:
        (tmp_path / "config.yaml").write_text(text)
    with pytest.raises(VigpipeError, match=message) as refusal:
        serve(tmp_path / "config.yaml")
    assert "\n" not in str(refusal.value)


def test_the_example_schedule_loads():
    config = load_config(Path(__file__).parents[2] / "configs/schedule.yaml")
    assert config.source and config.out and config.schedule.cron == "0 2 * * *"
    assert len(load_config(Path(__file__).parents[2] / "configs/archives.yaml").archives) == 2


def test_the_deployment_file_runs_on_a_work_pool(api, flat, tmp_path):
    text = (files("vigpipe.flows") / "prefect.yaml").read_text()
    text = text.replace("settings: {", f"settings: {{profiles: {flat}, ")
    (tmp_path / "prefect.yaml").write_text(text.replace("s3://my-bucket", str(tmp_path)))
    for name in "north", "south":
        add_photos(tmp_path / name, [0])
    api.post("work_pools/", name="vigpipe", type="process")
    status, output = finished(tmp_path, "prefect", "--no-prompt", "deploy", "--all")
    assert status == 0, output
    assert api.deployment("nightly")["entrypoint"] == "vigpipe.flows.correct_archive"
    run = api.post(f"deployments/{api.deployment('nightly-archives')['id']}/create_flow_run")
    command = "prefect", "worker", "start", "--pool", "vigpipe", "--run-once"
    with hold(open_store(str(tmp_path / "corrected-south"))):
        status, output = finished(tmp_path / "worker", *command)
    assert "vigpipe-archives" in api.artifacts(run), output
    assert sorted(contents(tmp_path / "corrected-north/files")) == ["fast-00.jpg", "wide-00.jpg"]
    [locked_out] = api.runs(tmp_path / "corrected-south")
    assert locked_out["state_type"] == "CANCELLED"
