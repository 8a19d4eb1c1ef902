"""obstore clients, made in each process from its own environment."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from functools import lru_cache
from pathlib import Path
from typing import Any

from vigpipe.errors import OutageError, StorageError
from vigpipe.storage.base import ChangedError, one_line

RETRIES = {
    "max_retries": 10,
    "retry_timeout": timedelta(minutes=3),
    "backoff": {
        "init_backoff": timedelta(milliseconds=100),
        "max_backoff": timedelta(seconds=15),
        "base": 2,
    },
}

_TIMEOUT = timedelta(minutes=10)
"""The default of 30 s covers a whole transfer, which a large file outlasts."""
_SETTING_PREFIXES = {"s3": "AWS_", "gs": "GOOGLE_", "az": "AZURE_"}
_AWS_CREDENTIALS_WITHOUT_PROFILE = (
    "AWS_ACCESS_KEY_ID",
    "AWS_SKIP_SIGNATURE",
    "AWS_WEB_IDENTITY_TOKEN_FILE",
)


def client_for(scheme: str, bucket: str) -> Any:
    prefix = _SETTING_PREFIXES[scheme]
    settings = tuple((name, os.environ[name]) for name in os.environ if name.startswith(prefix))
    return _connect(scheme, bucket, settings, os.getpid())


@lru_cache(maxsize=16)
def _connect(scheme: str, bucket: str, settings: tuple[tuple[str, str], ...], pid: int) -> Any:
    """The pid is in the cache's key because connections do not survive a fork."""
    from obstore.exceptions import BaseError
    from obstore.store import from_url

    options: dict[str, Any] = _aws_profile(dict(settings)) if scheme == "s3" else {}
    endpoints = [value for name, value in settings if "ENDPOINT" in name or "BASE_URL" in name]
    endpoints.append(options.get("endpoint", ""))
    options["client_options"] = {"timeout": _TIMEOUT}
    if any(endpoint.startswith("http://") for endpoint in endpoints):
        options["client_options"]["allow_http"] = True
    options["retry_config"] = RETRIES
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

    options: Any = {"timeout": _TIMEOUT, "allow_http": True}
    retries: Any = RETRIES
    return HTTPStore.from_url(server, client_options=options, retry_config=retries)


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


@contextmanager
def explained(verb: str, location: str) -> Iterator[None]:
    """Turn obstore's errors into one line.

    Their text quotes URLs and response bodies, which can hold keys and tokens. So only the
    status and the error code are taken from it, and the original is not chained.
    """
    from obstore.exceptions import BaseError, PreconditionError

    try:
        yield
    except PreconditionError:
        raise ChangedError from None
    except (BaseError, OSError, ValueError) as error:
        text = str(error)
        if isinstance(error, FileNotFoundError) and not _NO_BUCKET.search(text):
            raise FileNotFoundError(f"{location} does not exist") from None
        cause = _cause(error)
        kind = OutageError if _OUTAGE.match(cause) else StorageError
        raise kind(one_line(f"cannot {verb} {location}: {cause}")) from None


_NO_BUCKET = re.compile("NoSuchBucket|ContainerNotFound")
_OUTAGE = re.compile("the server (cannot be reached|answered (5|408|429))")


def _cause(error: Exception) -> str:
    text = str(error)
    if _NO_BUCKET.search(text):
        return "the bucket does not exist"
    if isinstance(error, OSError) and error.strerror:
        return error.strerror
    if re.search("latest/api/token|computeMetadata|metadata/identity", text):
        return "no credentials were found in the environment"
    if "redirect without LOCATION" in text:
        return "the bucket is in another region; set AWS_REGION"
    if re.search("illegal character|empty path segment", text):
        return "a key has an empty part or a control character"
    retries = re.search(r"after (\d+) retries", text)
    persistence = f", after {retries[1]} retries" if retries else ""
    if status := re.search(r"status code: (\d{3})", text):
        code = re.search(r"<Code>(\w+)</Code>", text)
        answer = f"{status[1]} {code[1]}" if code else status[1]
        if status[1] in ("401", "403"):
            return f"access was refused ({answer}); check the credentials and their rights"
        return f"the server answered {answer}{persistence}"
    if re.search("error sending request|timed out|body error", text, re.IGNORECASE):
        return f"the server cannot be reached{persistence}"
    return f"the request failed ({type(error).__name__}){persistence}"
