"""The choices that a user makes about a fit."""

from dataclasses import dataclass, field

from vigpipe.inference.instruments import Instrument
from vigpipe.inference.priors import LensSetting, Mixture, prior_for, vouched_prior_for
from vigpipe.methods import METHODS


@dataclass(frozen=True)
class Recipe:
    method: str = "auto"
    model: str = "auto"
    cautious: bool = True
    options: dict[str, float] = field(default_factory=dict)
    overlaps: bool = True
    tone_curve: bool = True
    instrument: str = "auto"

    @property
    def published(self) -> bool:
        return METHODS[self.method].published

    @property
    def elliptical(self) -> bool:
        return self.model in ("elliptical", "hypercosine")

    def geometry_odds(self, instrument: Instrument) -> tuple[float, ...]:
        return (0.05, 0.05, 0.05, 0.85) if self.elliptical else instrument.geometry_odds

    def prior(self, setting: LensSetting | None = None) -> Mixture:
        """Doing without caution is how a user says that there is a fall-off."""
        model = "spline" if self.published else self.model
        return prior_for(model, setting) if self.cautious else vouched_prior_for(model)
