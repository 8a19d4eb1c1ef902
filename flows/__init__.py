"""Prefect flows: order, fan-out and retries around the stages that a direct run calls."""

from vigpipe.runtime.prefect_settings import turn_telemetry_off

turn_telemetry_off()

from .archive import apply_profiles, build_profiles, correct_archive  # noqa: E402
from .archives import correct_archives  # noqa: E402

__all__ = ["apply_profiles", "build_profiles", "correct_archive", "correct_archives"]
