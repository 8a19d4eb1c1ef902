import errno
import json
import os
import pickle
import random
import resource
import signal
import threading
import traceback
from urllib.parse import unquote

import pytest
from s3_server import ACCESS_KEY, SECRET_KEY, request

from vigpipe.errors import StorageError, VigpipeError
from vigpipe.storage import KeyRefusedError, open_store, remote


def keys(store, prefix=""):
    return sorted(found.key for found in store.list(prefix))


def test_what_is_written_is_listed_read_and_deleted(store):
    names = ["a/b/c d.jpg", "a/é+%20#?[1].jpg", "ab", "z"]
    for name in names:
        store.write(name, name.encode(), durable=name == "z")
    store.sync()
    assert keys(store) == names
    assert keys(store, "a") == names[:2]
    assert keys(store.child("a/b")) == ["c d.jpg"]
    assert store.names("a") == ["b", "é+%20#?[1].jpg"]
    for found in store.list():
        assert store.read(found.key) == found.key.encode()
        assert store.stat(found.key) == found
    before = store.stat("z")
    store.write("z", b"new")
    assert store.stat("z").version != before.version
    store.delete("z")
    store.delete_tree("a")
    assert keys(store) == ["ab"]


def test_missing_things(store):
    assert not store.exists()
    assert (keys(store), store.names("a"), store.stat("a")) == ([], [], None)
    store.delete("a")
    store.delete_tree("a")
    store.write("folder/file", b"")
    assert store.stat("folder") is None
    assert store.open("folder/file").read() == b""
    for key in ("a", "folder", "folder/file/below"):
        for action in (store.read, store.open):
            with pytest.raises(FileNotFoundError):
                action(key)


def test_opening_and_reading_make_no_folder(tmp_path):
    store = open_store((tmp_path / "new one").as_uri())
    assert store.location == str(tmp_path / "new one")
    store.names(), keys(store), store.clear_temporary(), store.sync()
    assert list(tmp_path.iterdir()) == []


def test_a_stream_appears_whole_or_not_at_all(store):
    with store.create("a") as stream:
        stream.write(b"..ld")
        stream.seek(0)
        stream.write(b"wo")
        assert store.stat("a") is None
    with pytest.raises(ZeroDivisionError), store.create("a") as stream:
        stream.write(b"half")
        raise ZeroDivisionError
    assert (keys(store), store.read("a")) == (["a"], b"wold")


def test_streams_seek(store):
    data = os.urandom(700_000)
    store.write("a", data)
    with store.open("a") as stream:
        for start, count in [(5, 10), (600_000, 200_000), (262_000, 400), (0, 300_000)]:
            stream.seek(start)
            assert stream.read(count) == data[start : start + count]
        assert stream.read() == data[300_000:]
        assert stream.seek(-3, os.SEEK_END) == len(data) - 3


def test_a_header_costs_one_small_request_and_a_large_file_goes_in_parts(
    bucket, proxy, monkeypatch
):
    monkeypatch.setattr(remote, "_SINGLE_REQUEST_BYTES", 5 * 2**20)
    monkeypatch.setattr(remote, "_PART_BYTES", 5 * 2**20)
    store, data = open_store(bucket), os.urandom(6 * 2**20)
    with store.create("a") as stream:
        stream.write(data)
    assert sum("partNumber" in path for _, path in proxy.requests) == 2
    listed = store.stat("a")
    proxy.requests.clear()
    with store.open_listed(listed) as stream:
        assert b"".join(stream.read(100) for _ in range(500)) == data[:50_000]
        assert len(proxy.requests) == 1
        assert stream.read() == data[50_000:]


@pytest.mark.parametrize("key", ["../a", "a/../../b", "/etc/a", "a//b", "", "a\0"])
def test_a_key_cannot_name_a_place_outside(store, key):
    for action in (lambda k: store.write(k, b""), store.read, store.delete):
        with pytest.raises(KeyRefusedError):
            action(key)
    with pytest.raises(KeyRefusedError):
        store.delete_tree(key)


@pytest.mark.parametrize("link", ["files", "files/a", ".vigpipe"])
def test_no_write_follows_a_link_out(tmp_path, link):
    outside = tmp_path / "outside"
    outside.mkdir()
    (tmp_path / "out" / link).parent.mkdir(parents=True)
    (tmp_path / "out" / link).symlink_to(outside)
    with pytest.raises(KeyRefusedError, match="link leads out"):
        open_store(str(tmp_path / "out")).child("files").write("a/b", b"x")
    assert list(outside.iterdir()) == []


def test_replacing_or_deleting_a_link_spares_its_target(tmp_path):
    (tmp_path / "precious").mkdir()
    (tmp_path / "precious/photo").write_bytes(b"only copy")
    (tmp_path / "out").mkdir()
    (tmp_path / "out/photo").symlink_to(tmp_path / "precious/photo")
    (tmp_path / "out/tree").symlink_to(tmp_path / "precious")
    store = open_store(str(tmp_path / "out"))
    store.write("photo", b"new")
    with pytest.raises(KeyRefusedError):
        store.delete("tree/photo")
    store.delete_tree("tree")
    assert (tmp_path / "precious/photo").read_bytes() == b"only copy"


def test_contains(store, tmp_path):
    assert store.contains(store) and store.contains(store.child("a/b"))
    assert not store.child("a").contains(store)
    assert not store.child("a").contains(store.child("ab"))
    assert not store.contains(open_store(str(tmp_path)))


def test_contains_sees_through_links(tmp_path):
    (tmp_path / "real").mkdir()
    (tmp_path / "link").symlink_to("real")
    assert open_store(str(tmp_path / "real")).contains(open_store(str(tmp_path / "link/new")))


def test_leftovers_of_children_are_cleared_from_the_root(tmp_path):
    root = open_store(str(tmp_path))
    unfinished = root.child("files").create("a")
    unfinished.__enter__().write(b"half")
    assert [key.rpartition("/")[0] for key in keys(root)] == [".vigpipe/tmp"]
    root.clear_temporary()
    assert keys(root) == []


def test_a_write_that_runs_out_of_room_keeps_the_old_file(tmp_path):
    store = open_store(str(tmp_path))
    store.write("a", b"old")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (2**22, limits[1]))
    try:
        with pytest.raises(StorageError, match="cannot write") as caught:
            store.write("a", bytes(2**23))
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
    assert not isinstance(caught.value, KeyRefusedError)
    with pytest.raises(StorageError, match="the disk is full"), store.create("a"):
        raise OSError(errno.ENOSPC, "No space left on device")
    assert (keys(store), store.read("a")) == (["a"], b"old")


def test_names_that_are_not_utf8_become_valid_text(tmp_path):
    for name in (b"caf\xe9", rb"caf\xe9"):
        (tmp_path / os.fsdecode(name)).write_bytes(name)
    store = open_store(str(tmp_path))
    assert {key.encode(): store.read(key) for key in keys(store)} == {
        rb"caf\xe9": b"caf\xe9",
        rb"caf\x5cxe9": rb"caf\xe9",
    }


@pytest.mark.parametrize(
    "url",
    [
        "s3://key:hunter2@bucket/a",
        "s3://key:hunter2/more@bucket/a",
        "az://container/a?sig=hunter2",
        "https://host/hunter2",
        "file://user:hunter2@host/a",
    ],
)
def test_a_url_with_a_secret_is_refused_without_repeating_it(url):
    with pytest.raises(VigpipeError) as caught:
        open_store(url)
    assert "hunter2" not in str(caught.value)


def test_a_used_store_pickles_without_credentials(bucket):
    store = open_store(f"{bucket}/a/")
    store.write("b", b"data")
    packed = pickle.dumps(store)
    for secret in (ACCESS_KEY, SECRET_KEY):
        assert secret.encode() not in packed and secret not in repr(store)
    assert pickle.loads(packed).read("b") == b"data"


def test_credentials_come_from_an_aws_profile(moto, bucket, tmp_path, monkeypatch):
    (tmp_path / "keys").write_text("[lab]\naws_access_key_id=dummy\naws_secret_access_key=dummy\n")
    (tmp_path / "config").write_text("[profile lab]\nregion=us-east-1\n")
    monkeypatch.delenv("AWS_ACCESS_KEY_ID")
    monkeypatch.delenv("AWS_SECRET_ACCESS_KEY")
    monkeypatch.setenv("AWS_METADATA_ENDPOINT", moto.endpoint)
    monkeypatch.setenv("AWS_SHARED_CREDENTIALS_FILE", str(tmp_path / "keys"))
    monkeypatch.setenv("AWS_CONFIG_FILE", str(tmp_path / "config"))
    monkeypatch.setenv("AWS_PROFILE", "lab")
    open_store(bucket).write("a", b"data")
    assert open_store(bucket).read("a") == b"data"
    monkeypatch.setenv("AWS_PROFILE", "other")
    with pytest.raises(StorageError, match="profile other gives no credentials"):
        open_store(bucket).read("a")


def test_listing_goes_page_by_page(bucket, proxy, monkeypatch):
    monkeypatch.setenv("MOTO_S3_DEFAULT_MAX_KEYS", "4")
    monkeypatch.setattr(remote, "_PAGE_KEYS", 4)
    store = open_store(bucket)
    for number in range(14):
        store.write(f"{number:02d}", b"x")
    proxy.requests.clear()
    listing = store.list()
    next(listing)
    assert len(proxy.requests) <= 2  # the second page is fetched ahead
    assert len(list(listing)) == 13


@pytest.mark.parametrize(
    "action", [keys, lambda s: s.read("a"), lambda s: s.stat("a"), lambda s: s.write("a", b"")]
)
def test_a_refusal_is_reported_at_once_and_without_the_key(bucket, proxy, action):
    proxy.share, proxy.statuses = 1, (403,)
    with pytest.raises(StorageError, match="access was refused") as caught:
        action(open_store(bucket))
    assert len(proxy.requests) == 1
    assert ACCESS_KEY not in "".join(traceback.format_exception(caught.value))


@pytest.mark.parametrize("scheme", ["gs", "az"])
def test_google_and_azure_take_their_settings_from_the_environment(proxy, monkeypatch, scheme):
    for name in [name for name in os.environ if name.startswith(("GOOGLE_", "AZURE_"))]:
        monkeypatch.delenv(name)
    account = dict.fromkeys(("private_key", "private_key_id", "client_email"), "")
    account |= {"gcs_base_url": proxy.endpoint, "disable_oauth": True}
    monkeypatch.setenv("GOOGLE_SERVICE_ACCOUNT_KEY", json.dumps(account))
    monkeypatch.setenv("GOOGLE_BASE_URL", proxy.endpoint)
    monkeypatch.setenv("AZURE_STORAGE_ACCOUNT_NAME", "dummy")
    monkeypatch.setenv("AZURE_STORAGE_SAS_KEY", "sig=hunter2")
    monkeypatch.setenv("AZURE_STORAGE_ENDPOINT", proxy.endpoint)
    proxy.share, proxy.statuses = 1, (403,)
    with pytest.raises(StorageError, match="access was refused") as caught:
        open_store(f"{scheme}://photos/day").read("a")
    ((_, path),) = proxy.requests
    assert unquote(path).startswith("/photos/day/a")
    assert "hunter2" not in "".join(traceback.format_exception(caught.value))


def test_a_missing_bucket_is_not_an_empty_one(bucket):
    store = open_store(f"{bucket}-misspelt/a")
    for action in (keys, lambda s: s.names(), lambda s: s.write("a", b""), lambda s: s.read("a")):
        with pytest.raises(StorageError, match="bucket does not exist"):
            action(store)


def test_a_walk_passes_over_the_markers_that_consoles_make_for_folders(moto, bucket):
    for key in ("top/", "top/day/", "top/day/a.jpg", "top/empty.jpg"):
        request(moto.endpoint, "PUT", f"{bucket.removeprefix('s3:/')}/{key}", b"")
    store = open_store(f"{bucket}/top")
    assert [found.key for found in store.walk(lambda name: "", None)] == ["day/a.jpg", "empty.jpg"]


@pytest.mark.parametrize("seed", [None, 0, 1])
def test_a_walk_needs_no_order_to_leave_out_earlier_outputs(bucket, monkeypatch, seed):
    store = open_store(bucket)
    left_out = [
        "a/out/-1",
        "a/out/-2",
        "a/out/.vigpipe/lock",
        "a/out/files/1",
        "junk/1",
        "junk/b/2",
    ]
    store.write_many((key, b"x") for key in [*left_out, "a/1", "a/out2/1", "z"])
    listed = list(store.list())
    if seed is not None:
        random.Random(seed).shuffle(listed)
    pages = remote.ObjectStore._pages

    def in_twos(self, prefix):
        return pages(self, prefix) if self.prefix else (listed[i : i + 2] for i in range(0, 9, 2))

    monkeypatch.setattr(remote, "_PAGE_KEYS", 2)
    monkeypatch.setattr(remote.ObjectStore, "_pages", in_twos)
    found = store.walk(lambda name: "junk" if name == "junk" else "", None)
    assert sorted(each.key for each in found) == ["a/1", "a/out2/1", "junk", "z"]


def test_an_empty_object_with_others_under_it_is_a_folder(store):
    if not store.is_remote:
        pytest.skip("a disk cannot hold both")
    store.write_many([("a", b""), ("a/b", b""), ("a/b/c", b"x"), ("a/b_$folder$", b""), ("d", b"")])
    assert keys(store) == ["a/b/c", "d"]
    assert not store.child("a").is_file() and store.child("d").is_file()


def test_a_header_and_two_whole_reads_fetch_each_byte_once(bucket, proxy):
    store, data = open_store(bucket), os.urandom(700_000)
    store.write("a", data)
    listed = store.stat("a")
    proxy.requests.clear()
    for count in 100, None, None:
        with store.open_listed(listed) as stream:
            assert stream.read(count) == data[:count]
    assert len(proxy.requests) == 2
    store.write("a", b"new")
    assert store.open("a").read() == b"new"


def test_calls_to_a_bucket_overlap_and_an_upload_that_fails_is_raised(bucket):
    store, together = open_store(bucket), threading.Barrier(8, timeout=30)
    assert sorted(store.map(lambda _: together.wait(), range(8))) == list(range(8))
    with pytest.raises(KeyRefusedError), store.uploads() as put:
        put("a", b"x")
        put("../b", b"x")
    assert keys(store) == ["a"]
