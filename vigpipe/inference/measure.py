"""What is kept of one image, so that a refit never reads pixels."""

from dataclasses import dataclass, fields

import numpy as np

from vigpipe.errors import NoEstimateError
from vigpipe.features.gradient.cells import Cells, measure_cells
from vigpipe.features.overlap.preview import Preview, make_preview
from vigpipe.methods import METHODS, Statistics
from vigpipe.optics.arrays import Pixels
from vigpipe.optics.saturation import FULL_SCALES, ceiling_of
from vigpipe.optics.thumbnail import make_thumbnail
from vigpipe.optics.transfer import Encoding

_METHOD = "method_"


@dataclass(frozen=True, eq=False)
class Measurement:
    cells: Cells | None
    """None if the image can say nothing of its fall-off."""
    statistics: Statistics
    """A published method's own."""
    problem: str = ""
    """Why the method cannot use this image."""
    brightest: float = 0.0
    """The largest stored value, if the image is 16-bit."""
    preview: Preview | None = None
    ceiling: tuple[float, float] = (0.0, 0.0)
    """The `top` and the `saturation` of its stored values."""

    def to_arrays(self) -> Statistics:
        arrays = {_METHOD + name: array for name, array in self.statistics.items()}
        arrays |= {"problem": np.array(self.problem), "brightest": np.array(self.brightest)}
        arrays["ceiling"] = np.array(self.ceiling)
        if self.preview:
            arrays |= {"preview": self.preview.jpeg, "preview_white": np.array(self.preview.white)}
        return arrays | (vars(self.cells) if self.cells else {})

    @classmethod
    def from_arrays(cls, arrays: Statistics) -> "Measurement":
        planes = {each.name: arrays[each.name] for each in fields(Cells) if each.name in arrays}
        own = {
            name.removeprefix(_METHOD): arrays[name] for name in arrays if name.startswith(_METHOD)
        }
        cells = Cells(**planes) if planes else None
        preview = None
        if "preview" in arrays:
            preview = Preview(arrays["preview"], float(arrays["preview_white"]))
        problem, brightest = str(arrays["problem"]), float(arrays["brightest"])
        top, saturation = arrays.get("ceiling", (brightest, 0.0))
        return cls(cells, own, problem, brightest, preview, (float(top), float(saturation)))


def measure(image: Pixels, encoding: Encoding, method: str, *, preview: bool = True) -> Measurement:
    brightest = float(image.max()) if image.dtype == np.uint16 else 0.0
    ceiling = ceiling_of(image, encoding)
    saturations = (brightest,) if brightest in FULL_SCALES else ceiling.saturations
    thumbnail = make_thumbnail(image, encoding, saturations=saturations)
    small, levels = make_preview(thumbnail) if preview else None, (ceiling.top, ceiling.saturation)
    try:
        cells = measure_cells(thumbnail)
        statistics = METHODS[method].measure(thumbnail)
    except NoEstimateError as problem:
        return Measurement(None, {}, str(problem), brightest, small, levels)
    return Measurement(cells, statistics, "", brightest, small, levels)
