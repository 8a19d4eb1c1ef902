"""Prefect's settings, as far as they can be known without the seconds that importing it takes."""

import os
from pathlib import Path

_QUIET = {
    "DO_NOT_TRACK": "1",
    "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
    "PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY": "false",
}


def turn_telemetry_off() -> None:
    """Unless the user chose otherwise. Prefect sends analytics from the moment it is imported."""
    for name, value in _QUIET.items():
        os.environ.setdefault(name, value)


def server_is_configured() -> bool:
    """Prefect itself is asked only if one of the files that it reads might name a server."""
    if "PREFECT_API_URL" in os.environ:
        return bool(os.environ["PREFECT_API_URL"])
    home = Path(os.environ.get("PREFECT_HOME", "~/.prefect")).expanduser()
    profiles = Path(os.environ.get("PREFECT_PROFILES_PATH", home / "profiles.toml"))
    marks = {
        profiles: b"api_url",
        Path(".env"): b"prefect_api_url",
        Path("prefect.toml"): b"url",
        Path("pyproject.toml"): b"tool.prefect",
    }
    if not any(
        os.access(path, os.R_OK) and path.is_file() and mark in path.read_bytes().lower()
        for path, mark in marks.items()
    ):
        return False
    turn_telemetry_off()
    from prefect.settings import get_current_settings

    return bool(get_current_settings().api.url)
