"""What a profile corrects, in words."""

from math import hypot

from vigpipe.optics.profile import Profile

NOTABLE = 0.005
"""A move of the centre, in half-diagonals, or a stretch: about a hundredth of a stop."""


def applied_parts(profile: Profile) -> list[str]:
    """What the correction holds beyond a centred, round curve. A field goes by its model's name."""
    vignetting, geometry = profile.vignetting, profile.vignetting.geometry
    has = {
        "off centre": hypot(geometry.centre_x, geometry.centre_y) > NOTABLE,
        "elliptical": hypot(geometry.stretch, geometry.shear) > NOTABLE,
        "colour shading": vignetting.colour,
        "tone curve": vignetting.tone,
        "stray light": vignetting.stray,
        "overlay left alone": vignetting.overlay,
    }
    return [name for name, is_there in has.items() if is_there and profile.strength]
