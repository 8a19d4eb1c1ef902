"""Export: the profiles of a run or a library, as files for other programs."""

from collections.abc import Hashable, Iterator, Sequence
from functools import partial

from vigpipe import exchange
from vigpipe.errors import VigpipeError
from vigpipe.exchange.documents import Export
from vigpipe.exchange.lens import LensProfile
from vigpipe.exchange.settings import grouped
from vigpipe.exchange.tables import tables
from vigpipe.inference.lens import combine
from vigpipe.optics.profile import Profile, Vignetting, with_strength
from vigpipe.state.catalogue import read_catalogue
from vigpipe.state.catalogued import CataloguedGroup, catalogued_groups
from vigpipe.state.lenses import by_lens, crop_factor
from vigpipe.storage import open_store
from vigpipe.storage.base import OWN_FOLDER


def export(out: str, destination: str, format: str) -> Export:
    """Replaces files of the same names in the folder `destination`."""
    target, catalogue = open_store(destination), read_catalogue(open_store(out))
    if format == exchange.TABLES:
        exported = Export(tables(catalogue), ())
    else:
        groups = catalogued_groups(catalogue)
        if not any(group.profile for group in groups):
            raise VigpipeError(f"the catalogue in {out} holds no profiles")
        profiles = sorted(_lens_profiles(groups), key=lambda each: each.group)
        exported = exchange.export(profiles, format)
    had_working_folder = bool(target.names(OWN_FOLDER))
    for name, data in exported.files.items():
        target.write(name, data, durable=True)
    if not had_working_folder:
        target.delete_tree(OWN_FOLDER)
    return exported


def _lens_profiles(groups: list[CataloguedGroup]) -> Iterator[LensProfile]:
    stacks = _stacks(groups)
    for lens in by_lens(groups, lambda group: group.key):
        for group in lens:
            key, row = group.key, group.row
            # A factory's or a user's profile is not what the evidence predicts.
            is_estimated = row["origin"] == "estimated" and any(k.evidence for k in group.known)
            profile = group.profile or _no_correction(group)
            yield LensProfile(
                profile=profile,
                shape=(row["frame_height"], row["frame_width"]),
                **{name: row[name] for name in ("make", "camera", "serial", "lens", "band")},
                focal_length=key.focal_length,
                aperture=key.aperture,
                crop_factor=crop_factor(key),
                raw=key.raw,
                group=row["group"],
                label=key.label,
                dtype=key.dtype,
                colours=key.colours,
                stack=stacks.get(group),
                channel=row.get("channel", row["group"]),
                predict=partial(_predicted, lens, profile.set_strength) if is_estimated else None,
            )


def _stacks(groups: list[CataloguedGroup]) -> dict[CataloguedGroup, Hashable]:
    """A name for each set of groups that are the bands of the same frames."""

    def frames(group: CataloguedGroup) -> Hashable:
        key = group.key._replace(band="", factory="", override="")
        return key, group.row["frame_height"], group.row["frame_width"]

    stacks: dict[CataloguedGroup, Hashable] = {}
    for name, bands in grouped((each for each in groups if each.key.band), frames).items():
        # An override may be for one band, or for all the bands of some frames.
        is_split = len({each.key.band for each in bands}) < len(bands)
        stacks |= {each: (name, each.key.override * is_split) for each in bands}
    return stacks


def _no_correction(group: CataloguedGroup) -> Profile:
    """For a group without a profile, so that its channel keeps its place in a stack."""
    return Profile(
        method="given",
        transfer=group.key.transfer,
        reason=group.row["group_reason"],
        strength=0.0,
        vignetting=Vignetting(aspect=group.key.aspect),
    )


def _predicted(
    lens: list[CataloguedGroup], strength: float, wanted: Sequence[tuple[float, float]]
) -> list[Profile]:
    profiles = combine([each for group in lens for each in group.known], wanted)
    return [with_strength(profiles[setting], strength) for setting in wanted]
