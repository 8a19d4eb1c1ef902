"""What the checks of a sample found, and what the checks of a profile are given."""

from dataclasses import dataclass

from vigpipe.inference.group import Pooled
from vigpipe.inference.recipe import Recipe
from vigpipe.optics.arrays import Floats


@dataclass(frozen=True, eq=False)
class Finding:
    """It is small, since it is kept after the sample has been let go."""

    refusal: str = ""
    """Why no fall-off can be fitted."""
    reason: str = ""
    """Why the fit corrects some images too little."""
    warnings: tuple[str, ...] = ()
    shared: Floats | None = None
    """The frames' median at each cell and their usual departure from it, as stored values."""
    lone_frame: Floats | None = None
    """Its cells' shown light, 1 at white, if the group is one scene whose values can overflow."""


@dataclass(frozen=True, eq=False)
class Fitted:
    pooled: Pooled
    finding: Finding
    recipe: Recipe
