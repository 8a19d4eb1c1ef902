"""Measure the client's CPU for each image, while a cluster of other processes does the work.

python benchmarks/client.py WORK --photo PHOTO
"""

import sys
from pathlib import Path

from distributed import LocalCluster
from harness import CORES, Figure, argument_parser, emptied, made_input, report, timed, vigpipe


def megabytes(folder: Path) -> float:
    return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file()) / 1e6


def main() -> int:
    given = argument_parser(__doc__, 100_000, takes_folder=False).parse_args()
    out, counts = given.work / "out", (given.count // 10, given.count)
    sources = [made_input("small", count, given) for count in counts]
    where = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None}
    firsts, reruns = [], []
    with LocalCluster(n_workers=CORES, threads_per_worker=1, **where) as cluster:
        for source in sources:
            command = vigpipe(source, emptied(out), "--scheduler", cluster.scheduler_address)
            firsts.append(timed(command).cpu_s)
            reruns.append(timed(command).cpu_s)

    # The difference between two sizes leaves out what every run pays once.
    first_ms, rerun_ms = (1000 * (b - a) / (counts[1] - counts[0]) for a, b in (firsts, reruns))
    records_mb = megabytes(out / ".vigpipe/ledger") + megabytes(out / "catalogue.zarr")
    print(f"the client's CPU for each image: {first_ms:.3f} ms, and {rerun_ms:.3f} in a rerun")
    print(f"the ledger and the catalogue: {1000 * records_mb / counts[1]:.2f} kB an image")
    return report(Figure("the client's CPU for each image, µs", 1000 * first_ms, 50))


if __name__ == "__main__":
    sys.exit(main())
