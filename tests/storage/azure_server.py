"""Azurite, Microsoft's emulator of Azure Blob Storage, on loopback with a dummy account."""

import base64
import hmac
import os
import re
import subprocess
from contextlib import contextmanager
from email.utils import formatdate
from itertools import count

from s3_server import request

ACCOUNT, KEY = "dummy", base64.b64encode(b"dummy-account-key").decode()
_container_numbers = count()


@contextmanager
def azurite(folder):
    """Gives the server's address."""
    flags = ["--inMemoryPersistence", "--disableTelemetry", "--skipApiVersionCheck", "--silent"]
    command = ["azurite-blob", "--blobHost", "127.0.0.1", "--blobPort", "0", *flags]
    environment = os.environ | {"AZURITE_ACCOUNTS": f"{ACCOUNT}:{KEY}"}
    options = {"cwd": folder, "env": environment, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, **options) as server:
        try:
            lines = (line for line in server.stdout if "listens on" in line)
            yield re.search(r"http://127\.0\.0\.1:\d+", next(lines))[0]
        finally:
            server.kill()


def new_container(monkeypatch, server):
    """Its URL. The stores that this process opens from now on go to the server."""
    name = f"container-{next(_container_numbers)}"
    headers = {"x-ms-date": formatdate(usegmt=True), "x-ms-version": "2021-08-06"}
    # Shared Key authorisation: the verb, 11 standard headers, Azure's own, and the resource.
    lines = ["PUT", *[""] * 11, *(f"{key}:{value}" for key, value in headers.items())]
    text = "\n".join([*lines, f"/{ACCOUNT}/{ACCOUNT}/{name}", "restype:container"])
    signature = base64.b64encode(hmac.digest(base64.b64decode(KEY), text.encode(), "sha256"))
    headers["Authorization"] = f"SharedKey {ACCOUNT}:{signature.decode()}"
    status, _, body = request(server, "PUT", f"/{ACCOUNT}/{name}?restype=container", b"", headers)
    assert status == 201, body
    settings = {"ACCOUNT_NAME": ACCOUNT, "ACCOUNT_KEY": KEY, "ENDPOINT": f"{server}/{ACCOUNT}"}
    for variable in [each for each in os.environ if each.startswith("AZURE_")]:
        monkeypatch.delenv(variable)
    for key, value in settings.items():
        monkeypatch.setenv(f"AZURE_STORAGE_{key}", value)
    return f"az://{name}"
