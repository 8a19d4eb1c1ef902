"""The methods, and the table of them. Knows arrays only."""

from collections.abc import Iterable, Sequence
from importlib import import_module
from typing import TYPE_CHECKING, Protocol, TypeAlias, cast

from vigpipe.optics.arrays import Pixels
from vigpipe.optics.falloff import Radial
from vigpipe.optics.models import MODEL_NAMES

if TYPE_CHECKING:
    from vigpipe.optics.thumbnail import Thumbnail

Statistics: TypeAlias = dict[str, Pixels]
"""What is kept of one image: a few small numeric arrays."""


class Method(Protocol):
    """A published method. Its module's two functions are its implementation."""

    def measure(self, thumbnail: "Thumbnail") -> Statistics:
        """Reduce one image. Raises `NoEstimateError` if the method cannot serve it."""

    def fit(
        self, statistics: Sequence[Statistics], *, aspect: float, model: str, **options: bool
    ) -> Radial:
        """Fit one fall-off to one image or many. The model `auto` is the paper's own."""


PUBLISHED = {
    "bright-channel": "bright_channel",
    "entropy": "entropy",
    "derivative": "derivative",
    "chromaticity": "chromaticity",
    "gradient-symmetry": "gradient_symmetry",
}
"""Each published method's module, imported on first use."""

METHOD_NAMES = ("auto", "gradient", *PUBLISHED)

OPTIONS = {"bright-channel": ("naive",), "entropy": ("fixed_centre",)}
"""The switches that a method's `fit` takes."""


def published(name: str) -> Method:
    return cast(Method, import_module(f"{__name__}.{PUBLISHED[name]}"))


def check_choices(method: str, model: str, options: Iterable[str]) -> None:
    """Raises `ValueError`, which names what there is to choose from."""
    for kind, name, names in ("method", method, METHOD_NAMES), ("model", model, MODEL_NAMES):
        if name not in names:
            raise ValueError(f"unknown {kind} {name!r}; use one of {', '.join(names)}")
    if method in PUBLISHED and model == "field":
        raise ValueError(f"the method {method} cannot fit the model field; use auto or gradient")
    for option in options:
        if option not in OPTIONS.get(method, ()):
            known = ", ".join(OPTIONS.get(method, ())) or "none"
            raise ValueError(f"the method {method} has no option {option!r}; it has {known}")
