"""obstore clients, made in each process from its own environment."""

import os
from datetime import timedelta
from functools import lru_cache
from pathlib import Path
from typing import Any

from vigpipe.errors import StorageError
from vigpipe.storage.retries import retry_seconds

STALL_SECONDS = 20.0
"""A request that gets no byte of its answer for so long has stalled."""
QUICK_RETRIES = 4
"""obstore's own, which repeat one page of a listing or one part of an upload, not all of it."""

_SETTING_PREFIXES = {"s3": "AWS_", "gs": "GOOGLE_", "az": "AZURE_"}
_AWS_CREDENTIALS_WITHOUT_PROFILE = (
    "AWS_ACCESS_KEY_ID",
    "AWS_SKIP_SIGNATURE",
    "AWS_WEB_IDENTITY_TOKEN_FILE",
)


def client_for(scheme: str, bucket: str, stall_seconds: float = 0) -> Any:
    prefix = _SETTING_PREFIXES[scheme]
    settings = tuple((name, os.environ[name]) for name in os.environ if name.startswith(prefix))
    return _connect(scheme, bucket, settings, stall_seconds or STALL_SECONDS, os.getpid())


@lru_cache(maxsize=16)
def _connect(
    scheme: str, bucket: str, settings: tuple[tuple[str, str], ...], stall_seconds: float, pid: int
) -> Any:
    """The pid is in the cache's key because connections do not survive a fork."""
    from obstore.exceptions import BaseError
    from obstore.store import from_url

    options: dict[str, Any] = _aws_profile(dict(settings)) if scheme == "s3" else {}
    endpoints = [value for name, value in settings if "ENDPOINT" in name or "BASE_URL" in name]
    endpoints.append(options.get("endpoint", ""))
    options |= _timing(stall_seconds)
    if any(endpoint.startswith("http://") for endpoint in endpoints):
        options["client_options"]["allow_http"] = True
    try:
        return from_url(f"{scheme}://{bucket}", **options)
    except (BaseError, ValueError):
        raise StorageError(
            f"cannot open {scheme}://{bucket}: the {_SETTING_PREFIXES[scheme]}* settings "
            "in the environment are incomplete or invalid"
        ) from None


def web_client(server: str) -> Any:
    return _connect_to_web(server, os.getpid())


@lru_cache(maxsize=16)
def _connect_to_web(server: str, pid: int) -> Any:
    from obstore.store import HTTPStore

    options = _timing(STALL_SECONDS)
    options["client_options"]["allow_http"] = True
    return HTTPStore.from_url(server, **options)


def _timing(stall_seconds: float) -> dict[str, Any]:
    """A transfer that keeps moving may take long, where obstore's default ends it after 30 s."""
    stall, wait = timedelta(seconds=stall_seconds), timedelta(seconds=retry_seconds() / 2000)
    return {
        "client_options": {"timeout": timedelta(hours=1), "read_timeout": stall},
        "retry_config": {
            "max_retries": QUICK_RETRIES if wait else 0,
            "retry_timeout": stall / 2,
            "backoff": {"init_backoff": wait or stall, "max_backoff": stall, "base": 3},
        },
    }


def _aws_profile(settings: dict[str, str]) -> dict[str, Any]:
    """Options from the AWS profile files, which obstore does not read itself."""
    if any(name in settings for name in _AWS_CREDENTIALS_WITHOUT_PROFILE):
        return {}
    files = (
        settings.get("AWS_SHARED_CREDENTIALS_FILE", "~/.aws/credentials"),
        settings.get("AWS_CONFIG_FILE", "~/.aws/config"),
    )
    if "AWS_PROFILE" not in settings and not any(Path(f).expanduser().exists() for f in files):
        return {}
    try:
        import boto3
        from botocore.exceptions import BotoCoreError, ClientError
        from obstore.auth.boto3 import Boto3CredentialProvider
    except ImportError:
        raise StorageError(
            "reading an AWS profile needs boto3: install it, "
            "or set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY"
        ) from None
    try:
        session = boto3.Session()
        # boto3 renews credentials with ten minutes left, so they are good for that long.
        provider = Boto3CredentialProvider(session, ttl=timedelta(minutes=9))
        provider()  # an expired sign-in shows only when credentials are asked for
        endpoint = session.client("s3").meta.endpoint_url
    except (BotoCoreError, ClientError, ValueError) as error:
        profile = settings.get("AWS_PROFILE", "default")
        raise StorageError(
            f"the AWS profile {profile} gives no credentials ({type(error).__name__})"
        ) from None
    is_custom = not endpoint.endswith(".amazonaws.com")
    return {"credential_provider": provider} | ({"endpoint": endpoint} if is_custom else {})
