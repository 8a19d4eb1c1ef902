"""Measure the client's CPU for each image, while a cluster of other processes does the work.

python benchmarks/client.py WORK --photo PHOTO
"""

import sys
from pathlib import Path

from distributed import LocalCluster
from harness import CORES, Figure, argument_parser, emptied, made_input, report, timed, vigpipe


def megabytes(folder: Path) -> float:
    return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file()) / 1e6


def client_ms(sources: list[Path], counts: tuple[int, int], out: Path, address: str) -> list[float]:
    """For each image, in a first run and in a rerun."""
    costs = []
    for source in sources:
        command = vigpipe(source, emptied(out), "--scheduler", address)
        costs.append((timed(command).cpu_s, timed(command).cpu_s))
    # The difference between two sizes leaves out what every run pays once.
    return [1000 * (b - a) / (counts[1] - counts[0]) for a, b in zip(*costs, strict=True)]


def main() -> int:
    given = argument_parser(__doc__, 100_000, takes_folder=False).parse_args()
    out, counts = given.work / "out", (given.count // 10, given.count)
    where = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None}
    figures = []
    with LocalCluster(n_workers=CORES, threads_per_worker=1, **where) as cluster:
        for noun, kind in ("file", "small"), ("Zarr frame", "stack"):
            sources = [made_input(kind, count, given) for count in counts]
            first, rerun = client_ms(sources, counts, out, cluster.scheduler_address)
            size_mb = megabytes(out / ".vigpipe/ledger") + megabytes(out / "catalogue.zarr")
            print(f"the client's CPU for each {noun}: {first:.3f} ms, and {rerun:.3f} in a rerun")
            print(f"the ledger and the catalogue: {1000 * size_mb / counts[1]:.2f} kB for each")
            figures.append(Figure(f"the client's CPU for each {noun}, µs", 1000 * first, 50))
    return report(*figures)


if __name__ == "__main__":
    sys.exit(main())
