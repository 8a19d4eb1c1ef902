"""Pictures of a profile, for a notebook."""

import base64
import html
import io

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from vigpipe.optics.arrays import with_channels
from vigpipe.optics.geometry import Grid
from vigpipe.optics.profile import CURVE_RADII, Profile, corrected_curve, corrected_stops

MAP_PIXELS = 300


def plot_profile(profile: Profile, ax: Axes | None, kind: str) -> Axes:
    if kind not in ("curve", "map"):
        raise ValueError(f"unknown kind {kind!r}; use curve or map")
    if ax is None:
        from matplotlib import pyplot  # it chooses a backend as it loads

        _, ax = pyplot.subplots()
    return _map(profile, ax) if kind == "map" else _curve(profile, ax)


def profile_html(profile: Profile) -> str:
    figure, png = Figure((8, 2.8), layout="constrained"), io.BytesIO()
    left, right = figure.subplots(1, 2)
    _curve(profile, left)
    _map(profile, right)
    figure.savefig(png, format="png", dpi=90)
    source = f"data:image/png;base64,{base64.b64encode(png.getbuffer()).decode()}"
    words = html.escape(repr(profile)[1:-1])
    return f'<p>{words}</p><img src="{source}" alt="The loss by radius, and over the frame">'


def _curve(profile: Profile, ax: Axes) -> Axes:
    estimate, margins = profile.vignetting.curve(), profile.vignetting.margins
    if margins:
        low, high = estimate - margins, estimate + margins
        ax.fill_between(CURVE_RADII, low, high, alpha=0.2, label="95% interval")
    if profile.strength < 1:
        ax.plot(CURVE_RADII, estimate, ":", color="C0", label="full estimate")
    ax.plot(CURVE_RADII, corrected_curve(profile), color="C0", label="corrected")
    ax.set(xlabel="radius (1 is the corner)", ylabel="light lost (stops)")
    ax.legend()
    return ax


def _map(profile: Profile, ax: Axes) -> Axes:
    aspect = profile.vignetting.aspect
    shape = (round(MAP_PIXELS * min(ratio, 1)) or 1 for ratio in (1 / aspect, aspect))
    stops = with_channels(corrected_stops(profile, Grid.of_pixels(tuple(shape)))).mean(axis=2)
    image = ax.imshow(stops, cmap="magma_r", vmin=0, vmax=max(stops.max(), 0.1))
    ax.figure.colorbar(image, ax=ax, label="light lost (stops)")
    ax.set(xticks=[], yticks=[])
    return ax
