"""Compile kernels before they are needed, by running them on a made-up frame.

As a program with no arguments, which the Dockerfile runs, it does so for the usual kinds of image.
"""

import os
import subprocess
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from vigpipe.checks.outliers import check_image
from vigpipe.optics import kernels
from vigpipe.optics.arrays import Pixels
from vigpipe.optics.falloff import Radial
from vigpipe.optics.gain import apply_gain
from vigpipe.optics.profile import Profile, Vignetting
from vigpipe.optics.transfer import LINEAR, Encoding
from vigpipe.state.groups import ImageGroup

USUAL_KINDS = "uint8:srgb", "uint8:linear", "uint16:srgb", "uint16:linear", "float32:linear"


@contextmanager
def compiling_ahead(groups: Iterable[ImageGroup]) -> Iterator[None]:
    """On a first run, another process compiles the write stage's kernels during the block.

    numba compiles in only one thread at a time. If that process fails, they are compiled as usual.
    """
    cache = Path(kernels.scale_integers.stats.cache_path)
    is_compiled = any(cache.glob("kernels.*.nbi")) or any(cache.glob("exposure.*.nbi"))
    kinds = {_kind(group) for group in groups if group.is_estimated}.intersection(USUAL_KINDS)
    if is_compiled or not (kinds and sys.executable) or os.cpu_count() == 1:
        yield
        return
    command, quiet = [sys.executable, "-P", "-m", __name__, *sorted(kinds)], subprocess.DEVNULL
    with subprocess.Popen(command, stdin=quiet, stdout=quiet, stderr=quiet) as process:
        try:
            yield
        except BaseException:
            process.kill()
            raise


def _kind(group: ImageGroup) -> str:
    return f"{group.key.dtype}:{'linear' if group.encoding.curve == LINEAR else 'srgb'}"


def _frame(dtype: str, shape: tuple[int, int], top: float = 1.0) -> Pixels:
    values = np.random.default_rng(0).uniform(0.2 * top, top, (*shape, 3))
    return (values * Encoding().white(dtype)).astype(dtype)


def compile_for_writing(dtype: str, transfer: str, top: float = 1.0) -> None:
    """With the default `top`, a gamma-encoded frame overflows, and so takes the roll-off."""
    vignetting, frame = Vignetting(Radial("off-axis", (0.6,))), _frame(dtype, (64, 96), top)
    profile = Profile(method="auto", transfer=transfer, vignetting=vignetting)
    apply_gain(frame, profile, Encoding(transfer))
    check_image(frame, Encoding(transfer), profile)


def compile_all() -> None:
    from vigpipe.estimation.loaded import fit_sample
    from vigpipe.inference.measure import measure
    from vigpipe.inference.recipe import Recipe
    from vigpipe.inference.sample import Sample
    from vigpipe.optics.thumbnail import make_thumbnail

    for dtype, transfer in (kind.split(":") for kind in USUAL_KINDS):
        scene, encoding = _frame(dtype, (160, 300)), Encoding(transfer)
        measured = [measure(each, encoding, "auto") for each in (scene[:, :240], scene[:, 60:])]
        fit_sample(Sample(measured, 1.5, encoding, scene.dtype), Recipe())
        make_thumbnail(_frame(dtype, (1000, 1500)), encoding)  # large ones have their own
        for top in 1.0, 0.5:
            compile_for_writing(dtype, transfer, top)


if __name__ == "__main__":
    for dtype, transfer in (kind.split(":") for kind in sys.argv[1:]):
        compile_for_writing(dtype, transfer)
    if not sys.argv[1:]:
        compile_all()
