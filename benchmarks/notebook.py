"""Time reading a block corrected against reading it as it is, and find `measure`'s peak memory.

python benchmarks/notebook.py WORK --photo PHOTO
"""

import sys
from pathlib import Path
from statistics import median
from time import perf_counter

from harness import CORES, Figure, argument_parser, emptied, made_input, report, timed, vigpipe

BLOCKS = 40
MEASURE = f"""
import sys, dask, dask.array, vigpipe, xarray
frames = xarray.open_zarr(sys.argv[1], consolidated=False).images.data
with dask.config.set(num_workers={CORES}):
    repeated = dask.array.concatenate([frames.map_blocks(lambda b, n=n: b + n) for n in range(8)])
    vigpipe.measure(repeated).to_zarr(sys.argv[2], consolidated=False)
"""


def reading_times(source: Path, out: Path) -> tuple[float, float]:
    """The median seconds for one block, in turns: as it is, and corrected."""
    import xarray

    from vigpipe import open_results

    arrays = xarray.open_zarr(source, consolidated=False).images, open_results(out).corrected()
    times: tuple[list[float], list[float]] = [], []
    for block in range(min(BLOCKS, arrays[0].data.numblocks[0])):
        for array, own in zip(arrays, times, strict=True):
            started = perf_counter()
            array.data.blocks[block].compute()
            own.append(perf_counter() - started)
    return median(times[0]), median(times[1])


def main() -> int:
    given = argument_parser(__doc__, 480).parse_args()
    source, out = given.source or made_input("zarr", given.count, given), given.work / "out"
    measured = timed([sys.executable, "-c", MEASURE, source, emptied(out)])
    print(f"measure, on the store eight times over: {measured.wall_s:.0f} s")
    timed(vigpipe(source, emptied(out), "--write", "none"))
    plain, corrected = reading_times(source, out)
    print(f"a block: {1000 * plain:.1f} ms as it is, and {1000 * corrected:.1f} ms corrected")
    emptied(out)
    return report(
        Figure("reading corrected over reading", corrected / plain, 1.5),
        Figure("peak memory of measure, GB", measured.peak_mb / 1000, 0.6),
    )


if __name__ == "__main__":
    sys.exit(main())
