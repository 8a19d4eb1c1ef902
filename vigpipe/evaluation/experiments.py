"""Run the papers' experiments on a folder: dim each photo, correct it, and compare.

The range of the geometric terms and all of `lyu`'s numbers are ours, as the papers give none.
`auto`, `gradient` and `chromaticity` are told the true model, except in `lopez-fuentes`. The
published methods take it for granted that there is a fall-off, so ours run without caution.
"""

from collections.abc import Callable, Sequence
from itertools import count as counter
from pathlib import Path
from time import thread_time
from typing import TypeAlias, cast

import dask
import numpy as np
from dask.callbacks import Callback
from threadpoolctl import threadpool_limits
from xarray import Dataset

import vigpipe
from vigpipe.api.correcting import correct
from vigpipe.api.fitting import estimate
from vigpipe.errors import ImageError, StorageError, VigpipeError
from vigpipe.evaluation.metrics import METRICS, Reference, parameter_errors
from vigpipe.evaluation.photos import choose_photos, read_photo
from vigpipe.evaluation.summary import plot_summary, summary_rows
from vigpipe.evaluation.synthetic import EXPERIMENTS, Trial, dim
from vigpipe.methods import METHOD_NAMES
from vigpipe.optics.arrays import Pixels
from vigpipe.optics.profile import Profile, Vignetting

__all__ = ["evaluate", "summary_rows"]

FORMAT_VERSION = 1
BASELINE = "uncorrected"
TOLD_THE_MODEL = ("auto", "gradient", "chromaticity")
"""These fit any model directly. The others keep to their paper's own."""

_Scores: TypeAlias = dict[str, float | bool | str]
_PhotoScores: TypeAlias = list[list[_Scores]]
"""By experiment, then by method."""


def evaluate(
    photos: Path,
    out: Path,
    *,
    methods: Sequence[str] = METHOD_NAMES,
    count: int = 20,
    seed: int = 0,
    workers: int | None = None,
    on_progress: Callable[[int, int], None] | None = None,
) -> Dataset:
    """Score `methods` on `count` photos, and write evaluation.zarr and evaluation.png in `out`.

    The result has the dimensions (photo, experiment, estimator), the last being `uncorrected`
    and then the methods; xarray's `sel` keeps the name `method` for itself. Files that could not
    serve are listed in its attribute `left_out`.
    """
    methods = list(dict.fromkeys(methods))
    _check_settings(methods, count, seed, workers)
    paths = choose_photos(photos, count, seed)
    try:
        out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise StorageError(f"cannot write to {out}: {error.strerror}") from error

    results = _score_photos(paths, methods, seed, workers, on_progress or (lambda *_: None))
    names = [path.relative_to(photos).as_posix() for path in paths]
    named = list(zip(names, results, strict=True))
    scored = {name: result for name, result in named if not isinstance(result, ImageError)}
    left_out = [f"{name}: {result}" for name, result in named if name not in scored]
    if not scored:
        raise VigpipeError(f"none of the photos taken from {photos} can serve; {left_out[0]}")

    evaluation = _as_dataset(scored, methods).assign_attrs(seed=seed, left_out=left_out)
    try:
        evaluation.to_zarr(out / "evaluation.zarr", mode="w", zarr_format=2)
        plot_summary(evaluation, out / "evaluation.png")
    except OSError as error:
        raise StorageError(f"cannot write to {out}: {error.strerror or error}") from error
    return evaluation


def _check_settings(methods: Sequence[str], count: int, seed: int, workers: int | None) -> None:
    unknown = [method for method in methods if method not in METHOD_NAMES]
    if unknown or not methods:
        problem = f"unknown method {unknown[0]!r}" if unknown else "no method to evaluate"
        raise VigpipeError(f"{problem}; use {', '.join(METHOD_NAMES)}")
    for name, value, least in ("count", count, 1), ("seed", seed, 0), ("workers", workers, 1):
        if value is not None and value < least:
            raise VigpipeError(f"{name} is {value}; it must be at least {least}")


def _score_photos(
    paths: Sequence[Path],
    methods: Sequence[str],
    seed: int,
    workers: int | None,
    on_progress: Callable[[int, int], None],
) -> Sequence[_PhotoScores | ImageError]:
    score = dask.delayed(_score_photo)
    tasks = [score(path, number, tuple(methods), seed) for number, path in enumerate(paths)]
    done = counter(1)
    on_progress(0, len(tasks))
    progress = Callback(posttask=lambda *_: on_progress(next(done), len(tasks)))
    # With one BLAS thread for each worker, a worker's own CPU time is all of a method's.
    with progress, threadpool_limits(1):
        return dask.compute(*tasks, scheduler="threads", num_workers=workers)


def _score_photo(
    path: Path, number: int, methods: Sequence[str], seed: int
) -> _PhotoScores | ImageError:
    try:
        photo = read_photo(path)
    except ImageError as error:
        return error
    reference, (height, width, _) = Reference(photo), photo.shape
    trial = Trial(height, width, number, np.random.default_rng([seed, number]))
    scores = []
    for experiment in EXPERIMENTS.values():
        falloff = experiment.draw(trial)
        truth = Profile(method="truth", transfer="linear", vignetting=Vignetting(falloff))
        dimmed = dim(photo, falloff)
        scores.append(
            [
                _score_method(method, experiment.model, dimmed, reference, truth)
                for method in (BASELINE, *methods)
            ]
        )
    return scores


def _score_method(
    method: str, model: str, dimmed: Pixels, reference: Reference, truth: Profile
) -> _Scores:
    started = thread_time()
    if method == BASELINE:
        profile = Profile(method=method, transfer="linear", strength=0.0)
    else:
        # The published methods take it for granted that there is a fall-off, so ours may too.
        model = model if method in TOLD_THE_MODEL else "auto"
        profile = cast(Profile, estimate(dimmed, method, model, "linear", cautious=False))
    restored = correct(dimmed, profile)
    return {
        "time": 1000 * (thread_time() - started),
        **reference.compare(restored),
        **parameter_errors(profile, truth, (len(dimmed), dimmed.shape[1])),
        "corrected": profile.strength > 0,
        "reason": profile.reason,
    }


def _as_dataset(scored: dict[str, _PhotoScores], methods: Sequence[str]) -> Dataset:
    labels = {"photo": [*scored], "experiment": [*EXPERIMENTS], "estimator": [BASELINE, *methods]}
    flat = [scores for photo in scored.values() for row in photo for scores in row]
    shape = [len(values) for values in labels.values()]
    evaluation = Dataset(
        {name: (tuple(labels), np.reshape([s[name] for s in flat], shape)) for name in flat[0]},
        labels,
        {"format_version": FORMAT_VERSION, "vigpipe_version": vigpipe.__version__},
    )
    for name, metric in METRICS.items():
        evaluation[name].attrs = {"long_name": metric.label, "units": metric.units}
    return evaluation
