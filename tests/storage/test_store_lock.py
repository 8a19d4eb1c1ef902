import json
import os
import subprocess
import sys
import time

import pytest

from vigpipe.errors import StorageError, VigpipeError
from vigpipe.storage import lease, open_store
from vigpipe.storage.lock import LOCK_KEY, hold

HOLDER = """
import sys
from vigpipe.storage import open_store
from vigpipe.storage.lock import hold
with hold(open_store(sys.argv[1])):
    print("held", flush=True)
    sys.stdin.read()
"""


def held_elsewhere(store, seconds):
    holder = {"token": "t", "host": "far", "process_table": "x", "pid": 2**22, "seconds": seconds}
    store.write(LOCK_KEY, json.dumps({"format": 1, "holder": holder}).encode())


def test_a_live_run_keeps_others_out_and_a_killed_one_does_not(store):
    command = [sys.executable, "-c", HOLDER, store.location]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as other:
        assert other.stdout.readline() == b"held\n"
        with pytest.raises(VigpipeError, match="another run"), hold(store):
            pass
        other.kill()
    with hold(store) as held:
        held.check()


def test_the_lock_excludes_its_own_process_until_it_is_released(store):
    with pytest.raises(ZeroDivisionError), hold(store):
        with pytest.raises(VigpipeError, match="another run"), hold(store):
            pass
        raise ZeroDivisionError
    with hold(store) as held:
        held.check()


def test_a_removed_lock_is_noticed(store):
    with hold(store) as held:
        store.delete(LOCK_KEY)
        with pytest.raises(StorageError, match="lock"):
            held.check()


def test_a_lease_from_another_host_holds_until_it_expires(bucket):
    store = open_store(bucket)
    held_elsewhere(store, seconds=600)
    with pytest.raises(VigpipeError, match=r"on far.*lock ends in"), hold(store):
        pass
    held_elsewhere(store, seconds=0)
    with hold(store):
        assert json.loads(store.read(LOCK_KEY))["holder"]["pid"] == os.getpid()


def test_a_run_that_lost_its_lease_leaves_the_new_holder_alone(bucket):
    store = open_store(bucket)
    with hold(store) as held:
        held_elsewhere(store, seconds=600)
        with pytest.raises(StorageError, match="lost its lock"):
            held.check()
    assert json.loads(store.read(LOCK_KEY))["holder"]["host"] == "far"


def test_of_two_runs_that_find_the_lock_free_only_one_gets_it(bucket, monkeypatch):
    store = open_store(bucket)
    held_elsewhere(store, seconds=0)
    slower = hold(store)
    expired = slower._read()
    with hold(store):
        looks = iter([expired, slower._read()])
        monkeypatch.setattr(slower, "_read", lambda: next(looks))
        with pytest.raises(VigpipeError, match="just begun"), slower:
            pass


def test_the_heartbeat_renews_the_lease(bucket, monkeypatch):
    monkeypatch.setattr(lease, "LEASE_SECONDS", 0.3)
    store, versions = open_store(bucket), set()
    with hold(store):
        for _ in range(1000):
            versions.add(store.stat(LOCK_KEY).version)
            if len(versions) == 3:
                break
            time.sleep(0.02)
    assert len(versions) == 3


def test_a_put_whose_answer_was_lost_still_counts(bucket, proxy):
    proxy.share, proxy.after_passing_on = 0.4, True
    for _ in range(2):
        with hold(open_store(bucket)) as held:
            held.check()
    assert sum(method == "PUT" for method, _ in proxy.requests) > 4
