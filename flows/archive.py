"""The flows over one archive."""

from pathlib import Path
from typing import Any

from .parameters import redacting_flow
from .running import run_flow


@redacting_flow
def correct_archive(
    source: str | Path,
    out: str | Path,
    config: str | Path | None = None,
    settings: dict[str, Any] | None = None,
) -> dict[str, Any]:
    """Correct an archive, or bring an earlier run up to date.

    Args:
        source: A folder, an image or a Zarr store, as a path or an object-store URL.
        out: A new or empty folder, or that of an earlier run.
        config: The path of a YAML file.
        settings: Keys of the config, which override the file's.

    Returns:
        What `vigpipe run --json` prints: the places of `out` and its `report`, the `counts` of
        images by status, the new and rewritten `outputs`, the `groups`, the `warnings`, the
        `failures` and the `new_failures` among them.
    """
    return run_flow(source, out, config, settings)


@redacting_flow
def build_profiles(
    source: str | Path,
    out: str | Path,
    config: str | Path | None = None,
    settings: dict[str, Any] | None = None,
) -> dict[str, Any]:
    """Estimate a profile for each lens group, and write the catalogue but no images.

    The arguments and the result are those of `correct_archive`.
    """
    return run_flow(source, out, config, settings, write="none")


@redacting_flow
def apply_profiles(
    source: str | Path,
    out: str | Path,
    profiles: str | Path,
    config: str | Path | None = None,
    settings: dict[str, Any] | None = None,
) -> dict[str, Any]:
    """Correct an archive with `profiles`: an earlier `out`, lensfun XML or a flat field.

    The other arguments and the result are those of `correct_archive`.
    """
    return run_flow(source, out, config, settings, profiles=profiles)
