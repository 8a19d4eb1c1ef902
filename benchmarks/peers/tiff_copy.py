"""Only read and write TIFFs with tifffile, on two threads: SOURCE OUT."""

import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import tifffile


def main(source: Path, out: Path) -> None:
    def copy(number: int, path: Path) -> None:
        tifffile.imwrite(out / f"{number}.tif", tifffile.imread(path))

    paths = sorted(source.rglob("*.tif*"))
    out.mkdir()
    with ThreadPoolExecutor(2) as threads:
        list(threads.map(copy, range(len(paths)), paths))


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
