"""Time reading and writing frames through vigpipe's own chunk code, and through zarr.

    python benchmarks/chunks.py WORK

The figures are CPU times of the whole process, since zarr works on threads of its own.
"""

import argparse
from collections.abc import Callable
from pathlib import Path
from time import process_time

import numpy as np
import zarr

from vigpipe.io.axes import Axes
from vigpipe.io.zarr.codecs import COMPRESSORS
from vigpipe.io.zarr.decoding import Array
from vigpipe.io.zarr.documents import read_node
from vigpipe.io.zarr.encoding import writing
from vigpipe.storage import open_store


def cpu_ms(action: Callable[[int], object], count: int) -> float:
    start = process_time()
    for number in range(count):
        action(number)
    return 1000 * (process_time() - start) / count


def compare(path: Path, side: int, count: int) -> None:
    frame = np.random.default_rng(0).poisson(900, (side, side)).astype("uint16")
    theirs = zarr.create_array(
        path,
        shape=(count, side, side),
        chunks=(1, side, side),
        dtype=frame.dtype,
        compressors=COMPRESSORS["lz4"][3],
        chunk_key_encoding={"name": "default", "separator": "."},
        overwrite=True,
    )
    theirs[:] = np.broadcast_to(frame, theirs.shape)  # so that both sides replace chunks
    store = open_store(str(path))
    ours = Array.of(store, "", read_node(store, ""))

    def write(number: int) -> None:
        with writing(ours, Axes((0,), (1, 2))) as writer:
            writer.add((number,), frame)

    def read(number: int) -> None:
        ours.read((range(number, number + 1), range(side), range(side)))

    for name, own, other in (
        ("write", write, lambda number: theirs.__setitem__(number, frame)),
        ("read", read, theirs.__getitem__),
    ):
        own_ms, zarr_ms = cpu_ms(own, count), cpu_ms(other, count)
        print(
            f"{name} {side} × {side}: vigpipe {own_ms:.2f} ms, zarr {zarr_ms:.2f} ms, "
            f"ratio {own_ms / zarr_ms:.2f}"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("work", type=Path)
    parser.add_argument("--count", type=int, default=1000, help="small frames; a tenth are large")
    given = parser.parse_args()
    compare(given.work / "chunks.zarr", 256, given.count)
    compare(given.work / "chunks.zarr", 2048, max(given.count // 10, 1))


if __name__ == "__main__":
    main()
