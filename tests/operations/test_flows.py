"""The flows from Python and from the command line, against a real Prefect server."""

import base64
import io
import os
import shutil
from urllib.request import urlopen

import numpy as np
import pytest
from operations.archives import contents, differences, photo, products
from operations.processes import finished, free_port, wait_for
from PIL import Image
from s3_server import ACCESS_KEY, SECRET_KEY, flaky_proxy, use_endpoint

import vigpipe
from vigpipe import VigpipeError
from vigpipe.cli import main
from vigpipe.storage import open_store, remote
from vigpipe.storage.lock import hold
from vigpipe.storage.read_cache import ReadCache

SECRET = "hunter2-hunter2"
STAGES = "scan", "group", "measure", "match", "tone", "fit", "plan", "write", "catalogue"


@pytest.fixture
def flows(api):
    import vigpipe.flows

    return vigpipe.flows


def test_a_flow_makes_what_a_direct_run_does(flows, api, photos, direct, tmp_path):
    result = flows.correct_archive(photos, tmp_path, settings={"batch_size": 2})
    assert not differences(products(tmp_path), direct)
    assert [group["image_count"] for group in result.pop("groups")] == [8, 8]
    assert (result["failures"], result["new_failures"]) == ([], [])
    assert {key: result[key] for key in ("out", "report", "counts", "done", "outputs")} == {
        "out": str(tmp_path),
        "outputs": {"new": 16, "rewritten": 0},
        "report": str(tmp_path / "report.html"),
        "counts": {"corrected": 16, "unchanged": 0, "skipped": 0, "failed": 0},
        "done": {"measure": 16, "match": 2, "tone": 1, "fit": 2, "write": 16},
    }
    [run] = api.runs(tmp_path)
    assert (run["name"], run["state_name"]) == (f"{photos.name} to {tmp_path.name}", "Completed")
    names = [*STAGES, "fit Test Camera, fast", "fit Test Camera, wide"]
    assert sorted(task["name"] for task in api.ended_tasks(run, len(names))) == sorted(names)
    artifacts = api.artifacts(run)
    assert {artifacts[f"vigpipe-{stage}"] for stage in result["done"]} == {100}
    uri = artifacts["vigpipe-before-after"].partition("(")[2].removesuffix(")")
    picture = Image.open(urlopen(uri)).convert("L")
    before, after = np.array_split(np.asarray(picture)[-40:], 2, axis=1)
    assert after[:, -40:].mean() > 1.2 * before[:, -50:-10].mean()  # a corner of each
    assert result["report"] in artifacts["vigpipe-summary"].replace("\\", "")


def test_profiles_built_by_one_flow_are_applied_by_another(flows, photos, direct, tmp_path):
    (tmp_path / "config.yaml").write_text("write: files\n")
    flows.build_profiles(photos, tmp_path / "profiles", tmp_path / "config.yaml")
    assert not (tmp_path / "profiles/files").exists()
    result = flows.apply_profiles(photos, tmp_path / "out", tmp_path / "profiles")
    assert "fit" not in result["done"]
    applied = contents(tmp_path / "out", "files")
    assert len(applied) == 16
    for key, data in applied.items():  # their tags differ, as each names its own profile
        assert np.array_equal(*(Image.open(io.BytesIO(each)) for each in (data, direct[key])))


def test_an_override_shows_in_its_tasks_and_the_summary(flows, api, photos, tmp_path):
    known, out = tmp_path / "known", tmp_path / "out"
    vigpipe.run(photos, known, write="none")
    override = {"match": "wide-*", "profiles": str(known)}
    flows.correct_archive(photos, out, settings={"overrides": [override]})
    [run] = api.runs(out)
    again = [f"{stage} for wide-*" for stage in ("measure", "match", "tone", "fit")]
    names = [*STAGES, *again, "fit Test Camera, fast"]
    assert sorted(task["name"] for task in api.ended_tasks(run, len(names))) == sorted(names)
    summary = api.artifacts(run)["vigpipe-summary"].replace("\\", "")
    assert summary.count("not estimated here (catalogue: ") == 1
    assert "| Model | Lens |" in summary


def test_failed_images_show_in_prefect_as_text_and_give_exit_1(api, photos, tmp_path, capsys):
    source, out = shutil.copytree(photos, tmp_path / "source"), tmp_path / "out"
    (source / "![x](y)|<b>\n.jpg").write_bytes(b"no image")
    (source / "odd.jpg").write_bytes(photo("wide", 0, lens_name="<img src=x>{x}"))
    assert main(["run", str(source), str(out)]) == 1
    assert "1 failed" in capsys.readouterr().out
    [run] = api.runs(out)
    assert run["state_name"] == "CompletedWithFailures"
    artifacts = api.artifacts(run)
    assert r"| \!\[x\]\(y\)\|\<b\>\\n.jpg | its content is not" in artifacts["vigpipe-failures"]
    assert r"\<img src=x\>" in artifacts["vigpipe-summary"]
    assert "The corner loss is uncertain" in artifacts["vigpipe-warnings"]
    tasks = api.ended_tasks(run, len(STAGES) + 3)
    assert "fit Test Camera, <img src=x>{x}" in [task["name"] for task in tasks]


def test_a_held_lock_is_one_line_and_exit_2(api, photos, tmp_path):
    with hold(open_store(str(tmp_path / "out"))):
        status, output = finished(tmp_path, "vigpipe", "run", photos, tmp_path / "out")
    assert status == 2
    said = [line for line in output.splitlines() if " running for " not in line]
    assert said == [f"vigpipe: another run is writing to {tmp_path}/out; wait for it to end"]
    [run] = api.runs(tmp_path / "out")
    assert (run["state_name"], run["run_count"]) == ("Failed", 1)


def test_an_unreachable_server_is_one_line_and_exit_2(flows, photos, tmp_path, capsys):
    from prefect.settings import PREFECT_API_URL, temporary_settings

    with temporary_settings({PREFECT_API_URL: f"http://me:{SECRET}@127.0.0.1:{free_port()}/api"}):
        status = main(["run", str(photos), str(tmp_path / "out")])
    output = "".join(capsys.readouterr())
    assert (status, output.count("\n")) == (2, 1), output
    assert "cannot reach the Prefect server" in output
    assert SECRET not in output
    assert not (tmp_path / "out").exists()


@pytest.fixture
def proxy(moto, bucket, monkeypatch):
    """In front of the bucket, whose client gives up at once and so leaves retries to Prefect."""
    monkeypatch.setenv("VIGPIPE_RETRY_SECONDS", "0")
    monkeypatch.setattr(
        remote, "READ_CACHE", ReadCache(0)
    )  # or later stages would ask it for nothing
    with flaky_proxy(moto.endpoint, share=0) as running:
        use_endpoint(monkeypatch, running.endpoint)
        yield running


def fail_halfway(stage, proxy, status):
    """A progress callback after which every request fails, until the stage is begun again."""
    seen = []

    def progress(name, done, total):
        if name == stage:
            proxy.statuses, proxy.share = (status,), done == total // 2 and done not in seen
            seen.append(done)

    return progress


@pytest.mark.parametrize("stage", ["measure", "write"])
def test_after_an_outage_a_task_does_only_what_is_left(
    flows, api, bucket, proxy, direct, tmp_path, stage
):
    from vigpipe.flows import launch

    settings, progress = {"workers": 1, "batch_size": 2}, fail_halfway(stage, proxy, 503)
    launch.run_as_flow(f"{bucket}/photos", str(tmp_path), None, settings, progress)
    assert not differences(products(tmp_path), direct)
    [run] = api.runs(tmp_path)
    tries = {task["name"]: task["run_count"] for task in api.ended_tasks(run, len(STAGES) + 2)}
    assert {name: count for name, count in tries.items() if count > 1} == {stage: 2}
    reads = [path for method, path in proxy.requests if method == "GET" and ".jpg" in path]
    assert len(reads) == 3 * 16 + proxy.failures  # to scan, measure and write


def test_denied_access_is_not_retried(flows, api, bucket, proxy, photos):
    from vigpipe.flows import launch

    settings, progress = {"workers": 1, "batch_size": 2}, fail_halfway("measure", proxy, 403)
    with pytest.raises(VigpipeError, match="access was refused"):
        launch.run_as_flow(str(photos), f"{bucket}/out", None, settings, progress)
    [run] = api.runs(f"{bucket}/out")
    [task] = (each for each in api.ended_tasks(run, 3) if each["name"] == "measure")
    assert (run["state_name"], task["state_name"], task["run_count"]) == ("Failed", "Failed", 1)
    assert ACCESS_KEY not in api.everything()  # though the refusal quoted it


def test_secrets_reach_neither_out_nor_logs_nor_prefect(flows, api, bucket, direct, caplog):
    source, out = f"{bucket}/photos", f"{bucket}/out"
    options = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None, "n_workers": 0}
    cluster = {"class": "distributed.LocalCluster", "options": options | {"env": {"KEY": SECRET}}}
    # This refuses and quotes what it was given, as a real cluster class might.
    refusing = {"class": "ipaddress.ip_address", "options": {"address": SECRET}}
    url = f"s3://me:{SECRET}@bucket/photos"
    refused = [
        (url, out, None, None),
        (source, out, url, None),
        (source, out, None, {"metadata": f"{bucket}/table.csv?token={SECRET}"}),
        (source, out, None, {"scheduler": f"tcp://me:{SECRET}@127.0.0.1:1"}),
        (source, out, None, {"overrides": [{"match": "*", "profiles": url}]}),
        (source, out, None, {"password": SECRET}),
        (source, out, None, {"Cluster": {"options": {"token": SECRET}}}),
        (source, out, None, {"cluster": refusing}),
    ]
    for arguments in refused:
        with pytest.raises(VigpipeError):
            flows.correct_archive.with_options(name="renamed")(*arguments)
    flows.correct_archive(source, out, settings={"cluster": cluster, "workers": 1})
    assert not differences(products(out), direct)

    assert api.runs(out)[-1]["parameters"]["settings"] == {"cluster": "<hidden>", "workers": 1}
    wait_for(lambda: f"See {out}/report.html" in api.everything())  # the last line of the logs
    home = contents(os.environ["PREFECT_HOME"], "storage")
    kept = [api.everything().encode(), caplog.text.encode(), *contents(out).values()]
    pickles = [base64.b64decode(data) for data in home.values()]
    assert any(b"cannot start the cluster" in each for each in pickles)
    for secret in SECRET, ACCESS_KEY, SECRET_KEY:
        assert not [data for data in kept + pickles if secret.encode() in data]
