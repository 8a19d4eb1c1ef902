"""What a user should know of a fit, in words, each with its remedy."""

from collections.abc import Iterator
from math import hypot

from vigpipe.inference.group import Pooled
from vigpipe.optics.profile import Profile

FEW_SCENES, VIEWS_A_SCENE = 5, 2
"""With fewer scenes, and this many images for each, the count of images misleads."""
NOTABLE = 0.005
"""A move of the centre, in half-diagonals, or a stretch: about a hundredth of a stop."""
MATTERS_STOPS = 0.15
"""A dark level matters if it may hide this much of the loss."""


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


def remarks(pooled: Pooled, profile: Profile) -> Iterator[str]:
    count, scenes = profile.image_count, max(round(pooled.scenes), 1)
    if scenes < FEW_SCENES and count >= VIEWS_A_SCENE * scenes + 1:
        worth = (
            f"The {count} images that were measured show about {scenes} scene{'s' * (scenes > 1)}"
        )
        if pooled.overlaps:
            yield f"{worth}, so the estimate rests on where they overlap."
        else:
            yield (
                f"{worth}, whose own light may pass for the lens's, so the interval is wide. Add "
                "images of other scenes, or pass a known profile or a flat field with --profiles."
            )
    hidden = pooled.doubtful_dark and profile.strength and pooled.hidden_stops(profile.corner_stops)
    if hidden > MATTERS_STOPS:
        yield (
            f"The dark level is unknown, and may hide a further {hidden:.1f} stops of loss. Give "
            "`black_level`, or dark frames as `darks`, in a config."
        )
