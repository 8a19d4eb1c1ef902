"""Fit a flat field to a folder of TIFFs with BaSiCPy's defaults: SOURCE OUT."""

import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import tifffile
from basicpy import BaSiC


def main(source: Path, out: Path) -> None:
    paths = sorted(source.rglob("*.tif*"))
    first = tifffile.imread(paths[0])
    frames = np.empty((len(paths), *first.shape), first.dtype)
    with ThreadPoolExecutor(2) as threads:
        list(threads.map(lambda path, frame: tifffile.imread(path, out=frame), paths, frames))
    basic = BaSiC()
    basic.fit(frames)
    out.mkdir()
    np.save(out / "flatfield.npy", basic.flatfield)


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
