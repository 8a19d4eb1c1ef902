"""An S3 server on loopback, and a proxy in front of it that fails on purpose.

with s3_server() as server, flaky_proxy(server.endpoint, share=0.1) as proxy:
    url = server.new_bucket()                     # s3://bucket-0
    use_endpoint(monkeypatch, proxy.endpoint)     # or env=environment(...) for a subprocess
"""

import http.client
import logging
import os
import random
import socket
import struct
import threading
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from itertools import count

ACCESS_KEY = "dummy-access-key"
SECRET_KEY = "dummy-secret-key"
_bucket_numbers = count()  # moto's buckets are shared by all its servers in a process


def settings(endpoint):
    return {
        "AWS_ACCESS_KEY_ID": ACCESS_KEY,
        "AWS_SECRET_ACCESS_KEY": SECRET_KEY,
        "AWS_ENDPOINT_URL": endpoint,
        "AWS_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "NO_PROXY": "127.0.0.1",
        "no_proxy": "127.0.0.1",
    }


def environment(endpoint):
    """A whole environment for a subprocess, with none of the user's own AWS settings."""
    kept = {name: value for name, value in os.environ.items() if not name.startswith("AWS_")}
    return kept | settings(endpoint)


def use_endpoint(monkeypatch, endpoint):
    """Send the stores that this process opens from now on to an endpoint."""
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    for name, value in settings(endpoint).items():
        monkeypatch.setenv(name, value)


def request(endpoint, method, path, body=None, headers=None):
    with closing(http.client.HTTPConnection(endpoint.removeprefix("http://"))) as connection:
        connection.request(method, path, body, headers or {})
        response = connection.getresponse()
        return response.status, response.getheaders(), response.read()


@dataclass(frozen=True)
class Server:
    endpoint: str

    def new_bucket(self):
        name = f"bucket-{next(_bucket_numbers)}"
        status, _, body = request(self.endpoint, "PUT", f"/{name}")
        assert status == 200, body
        return f"s3://{name}"


@contextmanager
def s3_server():
    from moto.server import ThreadedMotoServer

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    moto = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    moto.start()
    try:
        yield Server(f"http://127.0.0.1:{moto.get_host_and_port()[1]}")
    finally:
        moto.stop()


ERRORS = {
    "timeout": (400, "RequestTimeout"),
    "busy": (503, "SlowDown"),
    "missing": (404, "NoSuchKey"),
}


@dataclass
class Proxy:
    share: float
    """Of requests that fail. This and the next three may be changed while it runs."""
    statuses: tuple = (500, 503)
    """How they fail: a status, a key of ERRORS, "reset", "stall" (no answer), "cut" (half of it),
    or "cut and stall"."""
    after_passing_on: bool = False
    """Whether a failing request takes effect all the same, as when only its answer is lost."""
    choose: object = None
    """In place of `share` and `statuses`: from a method and a path to a failure, or to None."""
    endpoint: str = ""
    requests: list = field(default_factory=list)
    """(method, path) of each, failed or not."""
    failures: int = 0


@contextmanager
def flaky_proxy(upstream, share, seed=0, send=request):
    proxy, chance, turn = Proxy(share), random.Random(seed), threading.Lock()

    def at_random(method, path):
        return chance.choice(proxy.statuses) if chance.random() < proxy.share else None

    class Handler(BaseHTTPRequestHandler):
        protocol_version, disable_nagle_algorithm, wbufsize = "HTTP/1.1", True, 2**16

        def relay(self):
            size = int(self.headers.get("Content-Length", 0))
            body = self.rfile.read(size)
            if len(body) < size:
                raise ConnectionError
            with turn:
                proxy.requests.append((self.command, self.path))
                failure = (proxy.choose or at_random)(self.command, self.path)
                proxy.failures += bool(failure)
                is_cut = "cut" in str(failure)
                takes_effect = not failure or is_cut or proxy.after_passing_on
            if takes_effect:
                answer = send(upstream, self.command, self.path, body, dict(self.headers))
            if not failure or is_cut:
                self.answer(*answer, is_cut)
            elif failure == "reset":
                self.connection.setsockopt(
                    socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0)
                )
                self.connection.close()
            elif failure != "stall":
                status, code = ERRORS.get(failure, (failure, "Injected"))
                # Error bodies from S3 quote the key, so this one does too.
                key = f"<AWSAccessKeyId>{ACCESS_KEY}</AWSAccessKeyId>"
                error = f"<Error><Code>{code}</Code>{key}</Error>".encode()
                self.answer(status, [("Content-Length", len(error))], error)
            if "stall" in str(failure) and not (is_cut and not answer[2]):
                self.rfile.read(1)  # until the client hangs up
            self.close_connection = is_cut or failure in ("reset", "stall")

        def answer(self, status, headers, data, is_cut=False):
            self.send_response_only(status)
            for name, value in headers:
                if name.lower() not in ("connection", "transfer-encoding", "content-length"):
                    self.send_header(name, value)
            sizes = [value for name, value in headers if name.lower() == "content-length"]
            self.send_header("Content-Length", sizes[0] if sizes else len(data))
            if is_cut:
                self.send_header("Connection", "close")
            self.end_headers()
            if self.command != "HEAD":
                self.wfile.write(data[: len(data) // 2] if is_cut else data)
            self.wfile.flush()

        do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = relay

    class Listener(ThreadingHTTPServer):
        request_queue_size = 128

        def handle_error(self, request, client_address):
            """Tests kill clients in the middle of requests."""

    with Listener(("127.0.0.1", 0), Handler) as listener:
        proxy.endpoint = f"http://127.0.0.1:{listener.server_port}"
        threading.Thread(target=listener.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield proxy
        finally:
            listener.shutdown()
