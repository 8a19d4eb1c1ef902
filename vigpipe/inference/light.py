"""A sample's cells, pairs and points, all in one kind of light."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from vigpipe.features.gradient.cells import Cells
from vigpipe.features.gradient.noise import Pairs, weigh_pairs
from vigpipe.inference.basis import Basis
from vigpipe.inference.evidence.overlaps import Points
from vigpipe.inference.evidence.tone import undo_tone
from vigpipe.inference.independence import time_blocks
from vigpipe.inference.sample import Sample
from vigpipe.inference.stack import CellStack
from vigpipe.optics.arrays import Floats, Integers
from vigpipe.optics.tone import ToneCurve
from vigpipe.runtime.parallel import parallel_map


@dataclass(frozen=True, eq=False)
class Light:
    cells: Sequence[Cells]
    shares: Floats
    blocks: Integers | None
    points: Points | None
    held_out: Points | None
    weighed: Callable[[], Sequence[Pairs]] | None
    """Gives the cells' pairs, if they need not be weighed anew."""

    @classmethod
    def of(cls, sample: Sample, tone: ToneCurve | None) -> "Light":
        """Before a tone curve."""
        times = [sample.times[index] for index in sample.usable] if sample.times else []
        cells, points = (
            list(sample.usable.values()),
            (sample.points(), sample.points(held_out=True)),
        )
        light = cls(cells, sample.shares, time_blocks(times), *points, sample.pairs)
        if not tone:
            return light
        shown = list(zip(cells, sample.pairs(), strict=True))
        images = parallel_map(lambda image: undo_tone(*image, tone), shown)
        return replace(
            light,
            cells=[cells for cells, _ in images],
            points=light.points and light.points.undone(tone),
            held_out=light.held_out and light.held_out.undone(tone),
            weighed=lambda: [pairs for _, pairs in images],
        )

    @cached_property
    def pairs(self) -> Sequence[Pairs]:
        return self.weighed() if self.weighed else parallel_map(weigh_pairs, self.cells)

    @cached_property
    def stack(self) -> CellStack:
        return CellStack.of(self.cells, self.shares)

    def less(self, level: float, stray: Floats | None, basis: Basis) -> "Light":
        """Of the stack's frames, above a dark level and the coefficients of any stray light."""
        added = np.full(basis.size, level) + (0 if stray is None else stray)
        plane = basis.plane(self.stack.shape, added)
        points, held_out = (
            each and each.less(level if stray is None else basis.at_points(each.places) @ added)
            for each in (self.points, self.held_out)
        )
        light = self._of_stack([each.less(plane) for each in self.stack.cells])
        return replace(light, points=points, held_out=held_out)

    def without(self, shadow: Floats) -> "Light":
        """Of the stack's frames, with a loss at the cells corrected. The points still have it."""
        gain = np.exp2(shadow, dtype=np.float32)
        return self._of_stack(
            [replace(e, brightness=e.brightness * gain) for e in self.stack.cells]
        )

    def _of_stack(self, cells: Sequence[Cells]) -> "Light":
        blocks = None if self.blocks is None else self.blocks[self.stack.kept]
        return replace(self, cells=cells, shares=self.stack.shares, blocks=blocks, weighed=None)
