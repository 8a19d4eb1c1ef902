"""The driver, on a sample that is in memory."""

from dataclasses import dataclass, replace

from vigpipe.estimation.driver import Estimate, Group, fit_groups
from vigpipe.inference.recipe import Recipe
from vigpipe.inference.sample import Sample


@dataclass(frozen=True, eq=False)
class LoadedGroup(Group):
    sample: Sample

    def load(self) -> Sample:
        return replace(self.sample, overlaps=self.overlaps or self.sample.overlaps)


def fit_sample(sample: Sample, recipe: Recipe) -> Estimate:
    """As a group with a camera and a lens to itself."""
    camera = 0 if sample.is_picture else None
    group = LoadedGroup(sample, size=len(sample.measurements), camera=camera, lens=0)
    return fit_groups({0: group}, recipe)[1][0]
