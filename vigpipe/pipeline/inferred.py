"""Say what was read from the names of files, so that nothing is guessed in silence."""

from collections import defaultdict
from collections.abc import Iterable, Iterator

from vigpipe.io.naming import Naming, read_name
from vigpipe.state.groups import ImageGroup

MOST_LISTED = 12
_POOLED = {"well": "wells", "site": "sites", "z": "z steps", "time": "times"}


def naming_notes(groups: Iterable[ImageGroup]) -> Iterator[str]:
    """One for each system of names. They go by the samples, which show every group."""
    by_system: dict[str, list[Naming]] = defaultdict(list)
    for group in groups:
        for naming in (read_name(each.path) for each in group.sample):
            names_the_band = naming.channel and naming.channel == group.key.band
            if names_the_band or (naming.microscope and group.tags.microscope):
                by_system[naming.system].append(naming)
    for system, names in by_system.items():
        channels = sorted({each.channel for each in names} - {""})
        listed = ", ".join(channels[:MOST_LISTED]) + " and more" * (len(channels) > MOST_LISTED)
        pooled = [
            words for part, words in _POOLED.items() if len({getattr(n, part) for n in names}) > 1
        ]
        findings = [
            f"each channel has its own profile ({listed})" * bool(channels),
            f"all {', '.join(pooled)} are pooled" * bool(pooled),
        ]
        if any(findings):
            yield f"Going by {system} file names, {'; '.join(filter(None, findings))}."
