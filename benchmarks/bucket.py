"""Count the requests that a run waits for one by one, and see what a bucket's delay costs.

python benchmarks/bucket.py WORK --photo PHOTO
"""

import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from threading import Lock, Thread
from typing import Any

from harness import Cost, Figure, argument_parser, made_input, report, timed, vigpipe
from moto.server import DomainDispatcherApplication, create_backend_app
from werkzeug.serving import WSGIRequestHandler, make_server

DELAY_S = 0.05
FEW = 48


@dataclass
class Server:
    """Moto's S3, which waits before each answer."""

    delay_s: float = 0.0
    requests: list[list[Any]] = field(default_factory=list)
    """Each one's method and path, and whether another was under way at any time during it."""
    _app: Any = field(default_factory=lambda: DomainDispatcherApplication(create_backend_app))
    _open: dict[int, list[Any]] = field(default_factory=dict)
    _turn: Lock = field(default_factory=Lock)

    def __call__(self, environment: dict[str, Any], respond: Any) -> list[bytes]:
        request = [f"{environment['REQUEST_METHOD']} {environment['RAW_URI']}", False]
        with self._turn:
            self.requests.append(request)
            self._open[id(request)] = request
            for each in self._open.values():
                each[1] |= len(self._open) > 1
        try:
            time.sleep(self.delay_s)
            return list(self._app(environment, respond))
        finally:
            with self._turn:
                del self._open[id(request)]


class _Quiet(WSGIRequestHandler):
    def log(self, *_: Any) -> None:
        pass


@contextmanager
def serving() -> Iterator[tuple[Server, Any]]:
    """On loopback, with dummy keys for this process and its children."""
    import boto3

    server = Server()
    listener = make_server("127.0.0.1", 0, server, threaded=True, request_handler=_Quiet)
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        del os.environ[name]
    os.environ.update(
        AWS_ACCESS_KEY_ID="dummy",
        AWS_SECRET_ACCESS_KEY="dummy",
        AWS_REGION="us-east-1",
        AWS_ENDPOINT_URL=f"http://127.0.0.1:{listener.server_port}",
        AWS_EC2_METADATA_DISABLED="true",
        NO_PROXY="127.0.0.1",
        no_proxy="127.0.0.1",
    )
    Thread(target=listener.serve_forever, daemon=True).start()
    client = boto3.client("s3")
    client.create_bucket(Bucket="bench")
    try:
        yield server, client
    finally:
        listener.shutdown()


def main() -> int:
    parser = argument_parser(__doc__, 200, takes_folder=False)
    parser.add_argument("--requests", action="store_true", help="only count, and list, requests")
    given = parser.parse_args()
    with serving() as (server, client):

        def upload(files: list[Path], folder: str) -> None:
            server.delay_s = 0.0
            for path in files:
                client.put_object(
                    Bucket="bench", Key=f"{folder}/{path.name}", Body=path.read_bytes()
                )

        def run(name: str, source: str, out: str, delay_s: float) -> tuple[Cost, int]:
            server.delay_s, server.requests = delay_s, []
            cost = timed(vigpipe(f"s3://bench/{source}", f"s3://bench/{out}"))
            alone = [request for request, had_company in server.requests if not had_company]
            print(
                f"{name}: {cost.wall_s:.1f} s, {len(server.requests)} requests, {len(alone)} alone"
            )
            if given.requests:
                print(*(f"    {request}" for request in alone), sep="\n")
            return cost, len(alone)

        medium = sorted(made_input("medium", FEW + 1, given).rglob("*.jpg"))
        upload(medium[:FEW], "few")
        _, first = run(f"{FEW} images", "few", "few-out", DELAY_S)
        upload(medium[FEW:], "few")
        _, one_more = run("one more", "few", "few-out", DELAY_S)
        figures = [
            Figure(f"requests alone, {FEW} images", first, 80),
            Figure("requests alone, one more", one_more, 60),
        ]
        if not given.requests:
            upload(sorted(made_input("jpeg", given.count, given).rglob("*.jpg")), "large")
            near, _ = run(f"{given.count} JPEGs, no delay", "large", "near", 0.0)
            far, _ = run(f"{given.count} JPEGs, delayed", "large", "far", DELAY_S)
            figures.append(Figure("time over that with no delay", far.wall_s / near.wall_s, 1.3))
    return report(*figures)


if __name__ == "__main__":
    sys.exit(main())
