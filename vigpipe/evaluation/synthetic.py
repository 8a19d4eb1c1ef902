"""The fall-off that each paper's experiment multiplies into a clean photo."""

from collections.abc import Callable
from dataclasses import dataclass
from math import hypot

import numpy as np

from vigpipe.optics.arrays import Pixels
from vigpipe.optics.falloff import Radial
from vigpipe.optics.geometry import Geometry, Grid

LONG_SIDE_PX = 600
"""Photos are resized to this, since the papers give lengths in pixels."""
CHO_FOCALS_PX = (250, 500, 1300, 2000, 3000)
LOPEZ_FUENTES_FOCALS_PX = (200, 300, 400, 500, 1000)
YU_CENTRE_REACH_PX = 15


@dataclass(frozen=True)
class Trial:
    """One photo's place in an experiment."""

    height: int
    width: int
    number: int
    """Photos take an experiment's focal lengths in turn, so that each is used equally."""
    rng: np.random.Generator

    @property
    def half_diagonal_px(self) -> float:
        return hypot(self.height, self.width) / 2

    def tangent(self, focals_px: tuple[int, ...]) -> float:
        return self.half_diagonal_px / focals_px[self.number % len(focals_px)]

    def centre(self, reach_x_px: float, reach_y_px: float) -> list[float]:
        reach = np.array([reach_x_px, reach_y_px]) / self.half_diagonal_px
        return self.rng.uniform(-reach, reach).tolist()

    def farthest_corner(self, geometry: Geometry) -> float:
        corners = Grid.of_corners(self.width / self.height)
        return float(geometry.radius(corners.x, corners.y).max())


@dataclass(frozen=True)
class Experiment:
    draw: Callable[[Trial], Radial]
    model: str
    """What a method that can fit any model is told to fit."""


def centred_off_axis(trial: Trial) -> Radial:
    """Cho et al. 2014, section 5.1."""
    return Radial("off-axis", (trial.tangent(CHO_FOCALS_PX),))


def near_centre_aperture(trial: Trial) -> Radial:
    """Yu et al. 2023, section V-A 1: an occlusion of 0.1 to 0.9 in the farthest corner."""
    geometry = Geometry(*trial.centre(YU_CENTRE_REACH_PX, YU_CENTRE_REACH_PX))
    occlusion = trial.rng.uniform(0.1, 0.9) / trial.farthest_corner(geometry)
    return Radial("aperture-limit", (occlusion,), geometry)


def near_centre_kang_weiss(trial: Trial) -> Radial:
    """Yu et al. 2023, section V-A 2. They give no range for the αᵢ: here it is 0 to 0.1."""
    geometry = Geometry(*trial.centre(YU_CENTRE_REACH_PX, YU_CENTRE_REACH_PX))
    geometric = trial.rng.uniform(0, 0.1, 4) / trial.farthest_corner(geometry) ** np.arange(1, 5)
    return Radial("kang-weiss", (trial.tangent(CHO_FOCALS_PX), *geometric.tolist()), geometry)


def far_centre_off_axis(trial: Trial) -> Radial:
    """Lopez-Fuentes et al. 2015, section 4.1: centred anywhere in the middle half of each side."""
    geometry = Geometry(*trial.centre(trial.width / 4, trial.height / 4))
    return Radial("off-axis", (trial.tangent(LOPEZ_FUENTES_FOCALS_PX),), geometry)


def elliptical_kang_weiss(trial: Trial) -> Radial:
    """Lyu 2010, section 4, which gives none of its numbers: these are ours."""
    centre = trial.centre(trial.width / 10, trial.height / 10)
    geometry = Geometry(*centre, *trial.rng.uniform(-0.2, 0.2, 2).tolist())
    return Radial("elliptical", (trial.tangent((500, 650, 800)), *[0.01] * 5), geometry)


EXPERIMENTS = {
    "cho": Experiment(centred_off_axis, "off-axis"),
    "yu-aperture": Experiment(near_centre_aperture, "aperture-limit"),
    "yu-kang-weiss": Experiment(near_centre_kang_weiss, "kang-weiss"),
    "lopez-fuentes": Experiment(far_centre_off_axis, "auto"),
    "lyu": Experiment(elliptical_kang_weiss, "elliptical"),
}


def dim(photo: Pixels, falloff: Radial) -> Pixels:
    """Multiply the fall-off into an 8-bit colour photo's stored values, as all four papers do."""
    light = np.exp2(-falloff.stops(Grid.of_pixels(photo.shape)))
    return np.rint(photo * light[..., None]).astype(np.uint8)
