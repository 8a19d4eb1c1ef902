import os
import subprocess
import sys

from vigpipe.runtime import cache_folders

FIRST_RUN = """
import types, numpy as np
from vigpipe.optics import kernels
from vigpipe.optics.transfer import Encoding
from vigpipe.pipeline import precompile

key = types.SimpleNamespace(dtype="float32")
group = types.SimpleNamespace(is_estimated=True, key=key, encoding=Encoding())
with precompile.compiling_ahead([group]):
    pass
precompile.compile_for_writing("float32", "linear")
print(len(kernels.scale_floats.stats.cache_hits), len(kernels.scale_floats.stats.cache_misses))
"""


def test_a_first_run_finds_the_gain_compiled_by_another_process(tmp_path):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    said = subprocess.check_output([sys.executable, "-c", FIRST_RUN], env=environment, text=True)
    assert said.split() == (["1", "0"] if os.cpu_count() > 1 else ["0", "1"])


def test_baked_kernels_are_copied_if_their_folder_is_read_only(tmp_path, monkeypatch):
    baked = tmp_path / "baked"
    (baked / "optics").mkdir(parents=True)
    (baked / "optics/gain.nbi").write_text("index")
    monkeypatch.setattr(os, "environ", {"NUMBA_CACHE_DIR": str(baked), "TMPDIR": str(tmp_path)})
    monkeypatch.setattr(cache_folders, "_is_writable", lambda folder: folder != str(baked))
    monkeypatch.delitem(sys.modules, "numba", raising=False)
    cache_folders.provide_folders()
    [copy] = tmp_path.glob("vigpipe-*/*/optics/gain.nbi")
    assert copy.read_text() == "index" and os.environ["NUMBA_CACHE_DIR"] == str(copy.parents[1])
