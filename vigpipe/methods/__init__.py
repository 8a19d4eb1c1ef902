"""What each method reads from an image, and the table of methods. Knows arrays only."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING, TypeAlias

from vigpipe.optics.arrays import Pixels
from vigpipe.optics.falloff import Radial
from vigpipe.optics.models import MODEL_NAMES

if TYPE_CHECKING:
    from vigpipe.optics.thumbnail import Thumbnail

Statistics: TypeAlias = dict[str, Pixels]
"""What is kept of one image: a few small numeric arrays."""


@dataclass(frozen=True)
class Method:
    """Every image is reduced to `gradient`'s cells, from which `inference` gives the interval.

    A published method adds its own `measure` and `fit`, which are its module's two functions.
    """

    module: str
    published: bool = True
    holds_back: bool = False
    """Whether it corrects less than an unsure estimate."""
    options: tuple[str, ...] = ()
    """The switches that its `fit` takes."""
    lengths: tuple[str, ...] = ()
    """Its other options, in half-diagonals."""

    def measure(self, thumbnail: "Thumbnail") -> Statistics:
        """Reduce one image. Raises `NoEstimateError` if the method cannot serve it."""
        return self._imported().measure(thumbnail) if self.published else {}

    def fit(
        self, statistics: Sequence[Statistics], *, aspect: float, model: str, **options: float
    ) -> Radial:
        """Fit one fall-off to one image or many. The model `auto` is the paper's own."""
        return self._imported().fit(statistics, aspect=aspect, model=model, **options)

    def _imported(self) -> ModuleType:
        return import_module(f"{__name__}.{self.module}")  # late, since SciPy is slow to load


METHODS = {
    "auto": Method("gradient", published=False, holds_back=True),
    "gradient": Method("gradient", published=False),
    "bright-channel": Method("bright_channel", options=("naive",)),
    "entropy": Method("entropy", options=("fixed_centre",)),
    "derivative": Method("derivative"),
    "chromaticity": Method("chromaticity", lengths=("centre_reach",)),
    "gradient-symmetry": Method("gradient_symmetry"),
}
METHOD_NAMES = tuple(METHODS)


def check_choices(method: str, model: str, options: Mapping[str, float]) -> None:
    """Raises `ValueError`, which names what there is to choose from."""
    for kind, name, names in ("method", method, METHOD_NAMES), ("model", model, MODEL_NAMES):
        if name not in names:
            raise ValueError(f"unknown {kind} {name!r}; use one of {', '.join(names)}")
    if METHODS[method].published and model == "field":
        raise ValueError(f"the method {method} cannot fit the model field; use auto or gradient")
    switches, lengths = METHODS[method].options, METHODS[method].lengths
    for option, value in options.items():
        if option in lengths and (isinstance(value, bool | str) or not 0 < value <= 1):
            raise ValueError(f"{option} is {value!r}; give half-diagonals, over 0 and at most 1")
        if option in switches and value not in (True, False):
            raise ValueError(f"{option} is {value!r}; give true or false")
        if option not in switches + lengths:
            known = ", ".join(switches + lengths) or "none"
            raise ValueError(f"the method {method} has no option {option!r}; it has {known}")
