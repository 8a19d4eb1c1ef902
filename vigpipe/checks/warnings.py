"""What a user should know of a fit, in words, each with its remedy."""

from vigpipe.inference.group import Pooled
from vigpipe.optics.profile import Profile

FEW_SCENES, VIEWS_A_SCENE = 5, 2
"""With fewer scenes, and this many images for each, the count of images misleads."""
MATTERS_STOPS = 0.3
"""A dark level matters if it may hide this much of the loss."""


def few_scenes(pooled: Pooled, profile: Profile) -> str:
    count, scenes = profile.image_count, max(round(pooled.scenes), 1)
    if scenes >= FEW_SCENES or count <= VIEWS_A_SCENE * scenes:
        return ""
    worth = f"The {count} images that were measured show about {scenes} scene{'s' * (scenes > 1)}"
    if pooled.overlaps:
        return f"{worth}, so the estimate rests on where they overlap."
    return (
        f"{worth}, whose own light may pass for the lens's, so the interval is wide. Add "
        "images of other scenes, or pass a known profile or a flat field with --profiles."
    )


def unknown_instrument(pooled: Pooled, profile: Profile) -> str:
    if abs(pooled.microscope_chance - 0.5) > 0.25:
        return ""
    return (
        "The images could be a camera's or a microscope's, and were taken for a "
        f"{pooled.instrument.name}'s. Say which with --instrument."
    )


def unknown_dark_level(pooled: Pooled, profile: Profile) -> str:
    hidden = pooled.dark_range[1] if profile.strength else 0.0
    if hidden <= MATTERS_STOPS:
        return ""
    return (
        f"The dark level is uncertain, and may hide a further {hidden:.1f} stops of loss. Give "
        "`black_level`, or dark frames as `darks`, in a config."
    )
