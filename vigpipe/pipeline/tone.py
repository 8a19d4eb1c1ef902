"""Tone: estimate each camera's tone curve, which all of its groups share."""

from collections.abc import Callable
from typing import Any

from vigpipe import __version__
from vigpipe.optics.profile_document import rounded
from vigpipe.optics.tone import ToneCurve
from vigpipe.pipeline.opening import Run
from vigpipe.pipeline.sampling import StoredSample
from vigpipe.state.statistics import FIT_FORMAT
from vigpipe.state.workspace import digest

FOLDER = "tones"


def tone(
    run: Run, function: Callable[..., ToneCurve | None], cameras: list[list[StoredSample]]
) -> list[ToneCurve | None]:
    """Estimate the tone curve of each camera."""
    named = {
        digest(__version__, FIT_FORMAT, [each.inputs for each in samples]) + ".json": samples
        for samples in cameras
    }
    results = run.cache.map(FOLDER, _tone, named, (function,), stage="tone", few=0)
    return [each["curve"] and ToneCurve(**each["curve"]) for each in results]


def _tone(function: Callable[..., ToneCurve | None], samples: list[StoredSample]) -> dict[str, Any]:
    if not (curve := function(samples)):
        return {"curve": None}
    return {"curve": {"log_slopes": rounded(curve.log_slopes), "contrast": rounded(curve.contrast)}}
