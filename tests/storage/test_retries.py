"""Every kind of request outlives every kind of passing failure."""

import os
from types import SimpleNamespace

import pytest

from vigpipe.errors import OutageError, VigpipeError
from vigpipe.runtime.cancellation import Stopped, stopping_when
from vigpipe.storage import clients, open_store, remote, retries
from vigpipe.storage.listing import BucketListing
from vigpipe.storage.lock import hold

FAILURES = 500, 429, "busy", "timeout", "reset", "cut", "stall", "cut and stall"


@pytest.fixture(autouse=True)
def only_our_retries(monkeypatch):
    monkeypatch.setattr(clients, "QUICK_RETRIES", 0)
    monkeypatch.setenv("VIGPIPE_RETRY_SECONDS", "10")


def each_first_try(failure):
    """Also the first of a later repeat of the same request."""
    failed = set()

    def choose(*asked):
        failed.symmetric_difference_update([asked])
        return failure if asked in failed else None

    return choose


@pytest.mark.parametrize("failure", FAILURES)
def test_every_request_is_retried(bucket, proxy, monkeypatch, failure):
    if "stall" in str(failure):
        monkeypatch.setattr(clients, "STALL_SECONDS", 0.15)
    proxy.choose, store = each_first_try(failure), open_store(bucket)
    store.write("a/b", b"some bytes")
    [listed] = store.list()
    assert (store.names(), store.stat("a/b"), store.read("a/b")) == (["a"], listed, b"some bytes")
    with store.open_listed(listed) as stream:
        assert stream.read() == b"some bytes"
    store.delete_tree("a")
    store.delete("a/b")
    with hold(store) as lock:
        lock.check()
    proxy.choose = None
    assert store.names() == [".vigpipe"]
    assert proxy.failures >= 10


def test_a_listing_goes_on_from_where_it_was_cut(bucket, proxy, monkeypatch):
    monkeypatch.setenv("MOTO_S3_DEFAULT_MAX_KEYS", "3")
    monkeypatch.setattr(remote, "_PAGE_KEYS", 3)
    store, keys = open_store(f"{bucket}/top"), [f"{number:02} é+" for number in range(10)]
    store.write_many((key, b"x") for key in keys)
    proxy.requests.clear()
    proxy.choose = lambda *_: "cut" if len(proxy.requests) % 2 == 0 else None
    assert [found.key for found in store.list()] == keys
    assert len(proxy.requests) == 4 + 3


@pytest.mark.parametrize(("order", "can_seek"), [("dcabfeg", True), ("abcfgde", False)])
@pytest.mark.parametrize("cut_after", [1, 2, 3])
def test_a_listing_in_another_order_neither_skips_nor_repeats(order, can_seek, cut_after):
    cuts = [cut_after]

    def pages(folder, offset, chunk_size):
        found = [{"path": path, "size": 1} for path in order if path > (offset or "")]
        for number, start in enumerate(range(0, len(found), chunk_size)):
            if cuts == [number]:
                raise OutageError(cuts.pop())
            yield found[start : start + chunk_size]

    listing, paths = BucketListing(SimpleNamespace(list=pages), "", 2, can_seek=can_seek), ""
    while page := retries.retried("list", "bucket", listing.next_page):
        paths += "".join(found["path"] for found in page)
    assert (paths, cuts) == (order, [])


def test_an_upload_in_parts_is_sent_again_whole(bucket, proxy, monkeypatch):
    monkeypatch.setattr(remote, "_SINGLE_REQUEST_BYTES", 2**20)
    monkeypatch.setattr(remote, "_PART_BYTES", 5 * 2**20)
    store, data, left = open_store(bucket), os.urandom(6 * 2**20), ["timeout"]
    proxy.choose = lambda _, path: left.pop() if left and "partNumber=2" in path else None
    with store.create("a.tif") as stream:
        stream.write(data)
    assert store.read("a.tif") == data and not left


def test_an_upload_that_is_only_slow_gets_longer(bucket, proxy, monkeypatch):
    monkeypatch.setattr(clients, "STALL_SECONDS", 0.05)
    proxy.choose = lambda *_: retries.time.sleep(0.2)
    open_store(bucket).write("a", b"x")
    assert [method for method, _ in proxy.requests] == ["PUT", "PUT"]


def test_retries_last_three_minutes_and_end_in_one_line(bucket, proxy, monkeypatch, caplog):
    waits = []
    clock = SimpleNamespace(monotonic=lambda: 1 + sum(waits))
    monkeypatch.setattr(retries, "time", clock)
    monkeypatch.setattr(retries, "_sleep", waits.append)
    monkeypatch.setattr(retries, "_last_warned", -100)
    monkeypatch.delenv("VIGPIPE_RETRY_SECONDS")
    proxy.share, proxy.statuses = 1, ("busy",)
    line = r"^cannot read s3://.*/a: the server answered 503 SlowDown \(retried for 180 s\)$"
    with pytest.raises(OutageError, match=line):
        open_store(bucket).read("a")
    assert sum(waits) == pytest.approx(180) and waits[0] < 0.2 and max(waits) <= 9
    assert caplog.text.count("503 SlowDown; retrying for another") == 3


def test_a_stop_ends_the_wait_and_a_wrong_setting_is_named(bucket, proxy, monkeypatch):
    proxy.share = 1
    with pytest.raises(Stopped), stopping_when(lambda: proxy.failures == 3):
        list(open_store(bucket).list())
    monkeypatch.setenv("VIGPIPE_RETRY_SECONDS", "soon")
    with pytest.raises(VigpipeError, match="VIGPIPE_RETRY_SECONDS must be a number"):
        open_store(bucket).read("a")


def test_a_lease_that_could_not_be_released_does_not_hold_up_its_process(
    bucket, proxy, monkeypatch
):
    monkeypatch.setenv("VIGPIPE_RETRY_SECONDS", "0")
    with hold(open_store(bucket)):
        proxy.share = 1
    proxy.share = 0
    with hold(open_store(bucket)), pytest.raises(VigpipeError, match="another run"):
        hold(open_store(bucket)).__enter__()


@pytest.mark.parametrize(
    ("key", "kind"),
    [
        ("a.JPG", "image/jpeg"),
        ("report.html", "text/html; charset=utf-8"),
        ("c/0", "application/octet-stream"),
    ],
)
def test_uploads_have_a_content_type(bucket, key, kind):
    store = open_store(bucket)
    store.write(key, b"x")
    assert store.client.get(key).attributes["Content-Type"] == kind
