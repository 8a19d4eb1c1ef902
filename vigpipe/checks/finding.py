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
    has_specimen: bool = False
    """Whether something bright in the middle of each frame may pass for the fall-off."""
    lone_frame: Floats | None = None
    """Its cells' shown light, 1 at white, if the group is one scene whose values can overflow."""


@dataclass(frozen=True, eq=False)
class Fitted:
    pooled: Pooled
    finding: Finding
    recipe: Recipe
