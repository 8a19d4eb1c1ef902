"""What is kept of one image, so that a refit never reads pixels."""

from dataclasses import dataclass, fields

import numpy as np

from vigpipe.errors import NoEstimateError
from vigpipe.estimators import METHODS, Statistics
from vigpipe.estimators.gradient.cells import Cells, measure_cells
from vigpipe.estimators.overlap.preview import Preview, make_preview
from vigpipe.optics.arrays import Pixels
from vigpipe.optics.thumbnail import apparent_white_level, make_thumbnail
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

    def to_arrays(self) -> Statistics:
        arrays = {_METHOD + name: array for name, array in self.statistics.items()}
        arrays |= {"problem": np.array(self.problem), "brightest": np.array(self.brightest)}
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
        return cls(cells, own, str(arrays["problem"]), float(arrays["brightest"]), preview)


def measure(image: Pixels, encoding: Encoding, method: str, *, preview: bool = True) -> Measurement:
    brightest = float(image.max()) if image.dtype == np.uint16 else 0.0
    thumbnail = make_thumbnail(image, encoding, saturation=apparent_white_level(brightest))
    small = make_preview(thumbnail) if preview else None
    try:
        cells = measure_cells(thumbnail)
        statistics = METHODS[method].measure(thumbnail)
    except NoEstimateError as problem:
        return Measurement(None, {}, str(problem), brightest, small)
    return Measurement(cells, statistics, "", brightest, small)
