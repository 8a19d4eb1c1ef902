"""The choices that a user makes about a fit."""

from dataclasses import dataclass, field

from vigpipe.estimators import METHODS
from vigpipe.pooling.priors import Mixture, prior_for


@dataclass(frozen=True)
class Recipe:
    method: str = "auto"
    model: str = "auto"
    cautious: bool = True
    options: dict[str, bool] = field(default_factory=dict)

    @property
    def published(self) -> bool:
        return METHODS[self.method].published

    @property
    def prior(self) -> Mixture:
        return prior_for("spline" if self.published else self.model)

    @property
    def elliptical(self) -> bool:
        return self.model in ("elliptical", "hypercosine")
