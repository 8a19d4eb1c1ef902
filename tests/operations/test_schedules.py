"""`vigpipe serve` and the work-pool deployment, against a real Prefect server."""

import signal
from importlib.resources import files
from itertools import pairwise
from pathlib import Path

import pytest
import yaml
from operations.archives import add_photos, contents, differences, products
from operations.processes import finished, running, wait_for

from vigpipe import VigpipeError
from vigpipe.config import load_config


def test_a_schedule_outlives_a_kill_and_writes_only_new_images(api, direct, brake, tmp_path):
    from vigpipe.flows.schedule import serve

    source, out, config = tmp_path / "photos", tmp_path / "out", tmp_path / "config.yaml"
    old = add_photos(source, range(8))
    add_photos(tmp_path / "new", [8])
    # The tolerance keeps a refit on one more image from rewriting the old ones.
    settings = {"source": "photos", "out": "out", "tolerance_stops": 1}
    settings["schedule"] = {"interval_seconds": 1, "name": "twice"}
    config.write_text(yaml.safe_dump(settings))

    images = {key: data for key, data in direct.items() if key.startswith("files/")}

    def completed():
        return [run for run in api.runs(out) if run["state_type"] == "COMPLETED"]

    def work_done():
        summaries = (api.artifacts(run)["vigpipe-summary"] for run in completed())
        lines = (text.partition("Work in this run: ")[2].partition("\n")[0] for text in summaries)
        return [line for line in lines if line != "none"]

    def versions():
        return [(out / "files" / name).stat().st_mtime_ns for name in old]

    command = tmp_path / "elsewhere", "vigpipe", "serve", "--config", config
    with running(*command) as server:
        wait_for(lambda: list(out.glob("files/*.jpg")), server)
        server.kill()
    brake.unlink()
    [dead] = (run["id"] for run in api.runs(out) if run["state_type"] == "RUNNING")

    with running(*command) as server:
        wait_for(completed, server)
        assert [run["state_type"] for run in api.runs(out) if run["id"] == dead] == ["CRASHED"]
        assert not differences(contents(out, "files"), images)
        before = versions()
        (tmp_path / "new").rename(source / "new")
        wait_for(lambda: len(work_done()) == 2, server)
        server.process.send_signal(signal.SIGTERM)
        assert server.wait() == 0, server.output

    first, second = work_done()
    assert first == "write 16"
    assert second.startswith("measure 2,") and second.endswith("write 2")
    assert versions() == before
    assert sorted(contents(out / "files/new")) == ["fast-08.jpg", "wide-08.jpg"]
    started = sorted(completed(), key=lambda run: run["start_time"])
    assert all(one["end_time"] <= next_["start_time"] for one, next_ in pairwise(started))
    states = {run["state_type"] for run in api.runs(out)}
    assert "CANCELLED" in states, "runs that came due during another did not queue"
    assert "FAILED" not in states

    other = tmp_path / "other.yaml"
    other.write_text(yaml.safe_dump(settings | {"out": "other"}))
    with pytest.raises(VigpipeError, match="belongs to another archive"):
        serve(other)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (None, "cannot read the config"),
        ("source: a", "lacks out and schedule"),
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


def test_the_deployment_file_runs_on_a_work_pool(api, photos, direct, tmp_path):
    text = (files("vigpipe.flows") / "prefect.yaml").read_text()
    text = text.replace("s3://my-bucket/photos", str(photos))
    (tmp_path / "prefect.yaml").write_text(text.replace("s3://my-bucket", str(tmp_path)))
    api.post("work_pools/", name="vigpipe", type="process")
    status, output = finished(tmp_path, "prefect", "--no-prompt", "deploy", "--name", "nightly")
    assert status == 0, output
    [deployment] = api.find("deployments", deployments={"name": {"any_": ["nightly"]}})
    assert deployment["concurrency_options"]["collision_strategy"] == "CANCEL_NEW"
    run = api.post(f"deployments/{deployment['id']}/create_flow_run")
    command = "prefect", "worker", "start", "--pool", "vigpipe", "--run-once"
    status, output = finished(tmp_path / "worker", *command)
    assert "vigpipe-summary" in api.artifacts(run), output
    assert not differences(products(tmp_path / "corrected"), direct)
