"""Keeps every test, and every process that one starts, on loopback and out of the user's home."""

import atexit
import os
import shutil
import tempfile

import pytest
from hypothesis import HealthCheck, settings

for name in [name for name in os.environ if name.startswith(("PREFECT_", "AWS_", "DASK_"))]:
    del os.environ[name]
_prefect_home = tempfile.mkdtemp(prefix="vigpipe-prefect-")
atexit.register(shutil.rmtree, _prefect_home, ignore_errors=True)
os.environ |= {
    "PREFECT_HOME": _prefect_home,
    "DO_NOT_TRACK": "1",
    "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
    "PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY": "false",
    "AWS_ACCESS_KEY_ID": "dummy-access-key",
    "AWS_SECRET_ACCESS_KEY": "dummy-secret-key",
    "AWS_ENDPOINT_URL": "http://127.0.0.1:9",
    "AWS_EC2_METADATA_DISABLED": "true",
    "VIGPIPE_RETRY_SECONDS": "2",
    "OPENBLAS_NUM_THREADS": "1",
    "OMP_NUM_THREADS": "1",
    "MPLBACKEND": "agg",
}

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

ON_PREFECT = {"test_flows", "test_schedules", "test_stopping"}


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Under xdist a module stays in one process, so that what its tests share is made once.

    Those on Prefect share a server. They are the longest group, so they start first.
    """
    for item in items:
        group = "prefect" if item.path.stem in ON_PREFECT else item.path.stem
        item.add_marker(pytest.mark.xdist_group(group))
    items.sort(
        key=lambda item: (item.path.stem not in ON_PREFECT, item.path.parent.name != "operations")
    )
