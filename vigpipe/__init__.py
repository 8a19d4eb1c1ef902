"""Remove lens vignetting from large image archives, with no calibration shots.

The names in `__all__`, and the flows in `vigpipe.flows`, are the public interface. Every other
module is private. They load on first use, so that importing the package costs nothing.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from vigpipe.errors import VigpipeError
from vigpipe.runtime.cache_folders import provide_folders

if TYPE_CHECKING:
    from vigpipe.api.correcting import correct
    from vigpipe.api.fitting import estimate, fit
    from vigpipe.api.measuring import measure
    from vigpipe.api.profiles import load_profile
    from vigpipe.api.transformer import Corrector
    from vigpipe.optics.profile import Profile
    from vigpipe.pipeline.results import Results, open_results
    from vigpipe.pipeline.run import run

__all__ = [
    "Corrector",
    "Profile",
    "Results",
    "VigpipeError",
    "correct",
    "estimate",
    "fit",
    "load_profile",
    "measure",
    "open_results",
    "run",
]
__version__ = "0.3.0"

_HOMES = {
    "Corrector": "api.transformer",
    "Profile": "optics.profile",
    "Results": "pipeline.results",
    "correct": "api.correcting",
    "estimate": "api.fitting",
    "fit": "api.fitting",
    "load_profile": "api.profiles",
    "measure": "api.measuring",
    "open_results": "pipeline.results",
    "run": "pipeline.run",
}

provide_folders()  # here, since numba and Prefect read their settings as they load


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
