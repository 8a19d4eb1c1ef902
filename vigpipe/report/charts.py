"""The loss against radius, from image to image, and against a lens's settings; the tone curve."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from vigpipe.checks.outliers import RINGS
from vigpipe.optics.arrays import Floats, with_channels
from vigpipe.optics.geometry import Grid
from vigpipe.optics.profile import CURVE_RADII, Profile, corrected_curve
from vigpipe.optics.tone import MID_GREY
from vigpipe.optics.transfer import parse_transfer
from vigpipe.report.drawing import Axis, Chart, linear_axis, log_axis
from vigpipe.report.medians import finite_median
from vigpipe.state.summary import GroupResult

MOST_TRACES, MOST_DOTS = 24, 200
MOST_SETTINGS = 200
SERIES_COLOURS = 5
FEWEST_FOR_MEDIAN = 3
_RING_RADII = (np.arange(RINGS) + 0.5) / RINGS
_RADIUS = Axis("distance from the centre", 0, 1, {0: "centre", 0.5: "halfway", 1: "corner"})
_SETTINGS = {"focal_length": ("focal length", "{:g} mm"), "aperture": ("aperture", "f/{:g}")}


def by_radius(result: GroupResult, profile: Profile) -> Chart:
    estimate, applied = profile.vignetting.curve(), corrected_curve(profile)
    margin = np.array(profile.vignetting.margins or 0.0)
    has_blind = result.summary.blind_corner_stops is not None
    blind = result.blind.vignetting.curve() if result.blind and has_blind else None
    curves = np.r_[estimate - margin, estimate + margin, () if blind is None else blind]
    chart = Chart("Fall-off", _RADIUS, _stops_axis(curves, room=0.25))

    rings = _ring_losses(result, profile)
    if len(rings):
        chart.lines("trace", _RING_RADII, rings[:: -(-len(rings) // MOST_TRACES)], "single images")
    if profile.vignetting.margins:
        chart.band(CURVE_RADII, estimate - margin, estimate + margin, "95% interval")
    if blind is not None:
        chart.lines("blind", CURVE_RADII, blind, "estimate from the images")
    if profile.strength < 1:
        chart.lines("full", CURVE_RADII, estimate, "full estimate")
    label = "factory calibration" if profile.origin == "factory" else "correction"
    chart.lines("main", CURVE_RADII, applied, label)
    if len(rings) >= FEWEST_FOR_MEDIAN:
        chart.dots("median", _RING_RADII, finite_median(rings), "median of images")
    return chart


def by_level(profile: Profile) -> Iterator[Chart]:
    """The tone curve beside the plain transfer. Nothing if there is none."""
    tone = profile.vignetting.tone
    if tone is None or not any(tone.log_slopes):
        return
    transfer, coded = parse_transfer(profile.transfer), np.linspace(0, 1, 65)[1:] ** 0.75
    shown = transfer.decode(coded)
    # Both curves are drawn through mid-grey, since only their shapes are known.
    sensor_stops = np.log2(tone.undo(shown) / tone.undo(np.array(MID_GREY))) / tone.contrast
    plain_stops = np.log2(shown / MID_GREY)
    light = linear_axis("stops of sensor light from mid-grey", -4, max(sensor_stops[-1], 2.5) + 0.2)
    chart = Chart("The camera's tone curve", light, linear_axis("% of white, as stored", 0, 104))
    for style, stops, label in (
        ("full", plain_stops, "no tone curve"),
        ("main", sensor_stops, "estimated"),
    ):
        chart.lines(style, np.where(stops >= light.low, stops, np.nan), 100 * coded, label)
    yield chart


def by_image(result: GroupResult, profile: Profile) -> Iterator[Chart]:
    """Where outliers and drift show. Nothing for a single image."""
    seen = result.seen
    if len(seen) < 2:
        return
    is_timed = all(each.time for each in seen)
    seen = sorted(seen, key=lambda each: each.time) if is_timed else seen
    own, odd = np.array([each.corner_stops for each in seen]), np.array([s.outlier for s in seen])
    places, ends = np.linspace(0.03, 0.97, len(seen)), [0, 1]
    title = f"images, by {'time' if is_timed else 'path'}"
    order = Axis(title, 0, 1, {places[0]: "first", places[-1]: "last"})
    stops = _stops_axis(np.r_[own, profile.corner_stops, profile.corner_interval], room=0.08)
    chart = Chart("Corner loss in each image", order, stops)
    for style, chosen, label in ("image", ~odd, "one image"), ("outlier", odd, "outlier"):
        step = chosen.sum() // MOST_DOTS + 1
        chart.dots(style, places[chosen][::step], own[chosen][::step], label)
    chart.band(ends, *profile.corner_interval, "95% interval")
    chart.lines("main", ends, profile.corner_stops, "correction")
    yield chart


def by_setting(lens: Sequence[GroupResult]) -> list[Chart]:
    """Against focal length and against aperture, each if it varies."""
    fitted = [each for each in lens if each.summary.model]
    largest = sorted(fitted, key=lambda each: -each.group.count)[:MOST_SETTINGS]
    charts = []
    for along, across in (("focal_length", "aperture"), ("aperture", "focal_length")):
        known = [each for each in largest if 0 < getattr(each.group.key, along) < np.inf]
        if len({getattr(each.group.key, along) for each in known}) > 1:
            chart = _against(known, along, across)
            if len(fitted) > MOST_SETTINGS:
                chart = replace(chart, title=f"{chart.title}, in the {len(known)} largest groups")
            charts.append(chart)
    return charts


def by_group(lens: Sequence[GroupResult]) -> Chart:
    """For a lens at one setting: the curve of each of its largest groups."""
    largest = sorted(lens, key=lambda each: -each.group.count)[:SERIES_COLOURS]
    shown = [(each.group.number, each.profile) for each in largest if each.profile]
    curves = np.array([corrected_curve(profile) for _, profile in shown])
    first = shown[0][1].vignetting
    band = first.curve() + np.outer([-1, 1], first.margins) if first.margins else curves[:0]
    chart = Chart("Fall-off", _RADIUS, _stops_axis(np.r_[curves, band].ravel(), room=0.08))
    if len(band):
        chart.band(CURVE_RADII, band[0], band[1], "95% interval")
    for series, ((number, _), curve) in enumerate(zip(shown, curves, strict=True)):
        chart.lines(f"series-{series}", CURVE_RADII, curve, f"correction of group {number}")
    return chart


def _against(results: list[GroupResult], along: str, across: str) -> Chart:
    """With a series for each of the commonest values of the setting `across`."""
    results = sorted(results, key=lambda each: getattr(each.group.key, along))
    x, series = (
        np.array([getattr(each.group.key, name) for each in results]) for name in (along, across)
    )
    loss = np.array([each.summary.corner_stops for each in results], float)
    intervals = np.array([each.summary.interval or (np.nan, np.nan) for each in results])
    name, label = _SETTINGS[along]
    # One group with next to no evidence must not flatten the others' curves.
    stops = _stops_axis(np.r_[loss, np.minimum(intervals, 1.5 * loss.max()).ravel()], room=0.08)
    chart = Chart(f"Corner loss against {name}", log_axis(name, x.tolist(), label), stops)
    chart.lines("whisker", x[:, None], intervals, "95% interval")
    common = sorted(value for value, _ in Counter(series[series > 0]).most_common(SERIES_COLOURS))
    others = ~np.isin(series, common)
    chart.dots("image", x[others], loss[others], "other settings" if common else "")
    for number, value in reversed(list(enumerate(common))):  # the legend lists the last first
        own, style = series == value, f"series-{number}"
        chart.lines(style, x[own], loss[own])
        chart.dots(style, x[own], loss[own], _SETTINGS[across][1].format(value))
    return chart


def _ring_losses(result: GroupResult, profile: Profile) -> Floats:
    """(image, ring). Exposure is unknown, so each image is given the profile's mean loss."""
    rings = np.array([each.ring_stops for each in result.seen], float).reshape(-1, RINGS)
    grid = Grid.of_pixels((24, 24), profile.vignetting.aspect)
    return rings + with_channels(profile.vignetting.stops(grid)).mean()


def _stops_axis(values: Floats, room: float) -> Axis:
    """From zero or below, with `room` to spare at each end as a share of the range."""
    finite = values[np.isfinite(values)]
    low, high = float(finite.min(initial=0)), float(finite.max(initial=0.5))
    spare = room * (high - low)
    return linear_axis("stops lost", low - spare, high + spare)
