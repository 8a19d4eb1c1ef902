"""The guide to buckets, clusters and schedules, with its three servers on loopback."""

import signal

from distributed import LocalCluster
from guides.following import follow
from guides.printed import not_printed
from memory_s3 import MemoryS3
from operations.archives import photo
from s3_server import flaky_proxy, use_endpoint


def test_the_guide_to_the_cloud(api, tmp_path, monkeypatch, capsys):
    from vigpipe.flows import correct_archives, schedule

    s3, served = MemoryS3(), []
    for name, lens, count in ("north", "wide", 16), ("south", "fast", 4):
        for number in range(count):
            s3.put(f"{name}/{number}.jpg", photo(lens, number))
    monkeypatch.chdir(tmp_path)
    # The runner would serve for ever. The tests of schedules run it.
    monkeypatch.setattr(schedule.prefect, "serve", lambda each, **_: served.append(each))
    monkeypatch.setattr(signal, "signal", lambda *_: signal.SIG_DFL)
    where = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None}
    with (
        flaky_proxy(None, share=0, send=s3) as bucket,
        LocalCluster(n_workers=1, threads_per_worker=2, processes=False, **where) as cluster,
    ):
        use_endpoint(monkeypatch, bucket.endpoint)
        names = follow("cloud.md", {"tcp://127.0.0.1:8786": cluster.scheduler_address})
        assert not not_printed("cloud.md", capsys.readouterr().out)
        assert names["tonight"] == ["s3://my-bucket/west does not exist"]
        assert names["result"]["library"]["version"] == 1 and s3.contents("lenses/")

        deployment = api.deployment("surveys")
        assert (deployment["entrypoint"], len(served)) == ("vigpipe.flows.correct_archives", 1)
        s3.put("south/cut.jpg", b"no image")
        north, south = correct_archives(**deployment["parameters"])["archives"]
    assert len(s3.contents("corrected/north/files/")) == 16
    assert names["alerts"](north) == []
    assert [alert.partition(":")[0] for alert in names["alerts"](south)] == ["cut.jpg"]
