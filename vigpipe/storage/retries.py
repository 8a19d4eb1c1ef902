"""Repeat a request to an object store while its failure may pass, and explain it if it lasts.

obstore's own retries end within seconds, and leave out cut listings, `RequestTimeout` and resets
of requests that are not idempotent. Every request that vigpipe makes is safe to repeat.
"""

import logging
import math
import os
import random
import re
import time
from collections.abc import Callable
from typing import TypeVar

from vigpipe.errors import OutageError, StorageError, VigpipeError
from vigpipe.runtime.cancellation import check_for_stop
from vigpipe.storage.base import ChangedError, one_line

R = TypeVar("R")

RETRY_SECONDS = 180.0
"""From a request's first failure to its last try, unless VIGPIPE_RETRY_SECONDS is set."""
FIRST_WAIT, LONGEST_WAIT = 1 / 1000, 1 / 20
"""As shares of that time: 0.18 s, doubling up to 9 s."""
WARN_AFTER_SECONDS, WARN_EVERY_SECONDS = 30.0, 60.0

_NO_BUCKET = re.compile("NoSuchBucket|ContainerNotFound")
_PASSING_STATUSES = 408, 429, 500, 502, 503, 504, 509, *range(520, 530)
_PASSING_CODE = re.compile(r"\b(RequestTimeout|SlowDown|InternalError|IncompleteBody)\b")
_BROKEN_CONNECTION = re.compile("error sending request|timed out|HTTP error|body error", re.I)
_CUT_ANSWER = re.compile(r"invalid \w+ response|error (decoding|getting) .*response", re.I)

_last_warned = -math.inf


def retry_seconds() -> float:
    text = os.environ.get("VIGPIPE_RETRY_SECONDS") or str(RETRY_SECONDS)
    if not re.fullmatch(r"\d+(\.\d*)?", text):
        raise VigpipeError(f"VIGPIPE_RETRY_SECONDS must be a number of seconds, not {text!r}")
    return float(text)


def retried(verb: str, location: str, request: Callable[[], R], at_most: float = math.inf) -> R:
    """The request's result. `at_most` shortens the seconds for which it is retried.

    Raises FileNotFoundError, `ChangedError` if a condition fails, `OutageError` if the store
    keeps failing, and `StorageError` if it refuses.
    """
    tries, first_failure = 0, None
    while True:
        try:
            return _explained(verb, location, request)
        except OutageError as error:
            tries, now, seconds = tries + 1, time.monotonic(), min(retry_seconds(), at_most)
            first_failure = first_failure or now
            spent = now - first_failure
            if spent >= seconds:
                raise OutageError(f"{error} (retried for {spent:.0f} s)") from None
            if spent > WARN_AFTER_SECONDS:
                _warn(f"{error}; retrying for another {seconds - spent:.0f} s")
        wait = seconds * min(FIRST_WAIT * 2 ** (tries - 1), LONGEST_WAIT)
        _sleep(min(wait * random.uniform(0.5, 1), seconds - spent))


def _sleep(seconds: float) -> None:
    end = time.monotonic() + seconds
    while (left := end - time.monotonic()) > 0:
        check_for_stop()
        time.sleep(min(left, 0.2))


def _warn(message: str) -> None:
    """Once for all the requests that fail together."""
    global _last_warned
    if time.monotonic() - _last_warned > WARN_EVERY_SECONDS:
        _last_warned = time.monotonic()
        logging.getLogger("vigpipe").warning("%s", message)


def _explained(verb: str, location: str, request: Callable[[], R]) -> R:
    """Turn obstore's errors into one line.

    Their text quotes URLs and response bodies, which can hold keys and tokens. So only the
    status and the error code are taken from it, and the original is not chained.
    """
    from obstore.exceptions import BaseError, PreconditionError

    try:
        return request()
    except PreconditionError:
        raise ChangedError from None
    except (BaseError, OSError, ValueError) as error:
        if isinstance(error, FileNotFoundError) and not _NO_BUCKET.search(str(error)):
            raise FileNotFoundError(f"{location} does not exist") from None
        kind, cause = _diagnosis(error)
        raise kind(one_line(f"cannot {verb} {location}: {cause}")) from None


def _diagnosis(error: Exception) -> tuple[type[StorageError], str]:
    text = str(error)
    found = re.search(r"status code: (\d{3})", text)
    status = int(found[1]) if found else None
    code = re.search(r"<Code>(\w+)</Code>|\(code: (\w+)\)", text)
    name = code and (code[1] or code[2])
    answer = " ".join(str(part) for part in (status, name) if part)
    if _NO_BUCKET.search(text):
        return StorageError, "the bucket does not exist"
    if isinstance(error, OSError) and error.strerror:
        return StorageError, error.strerror
    if status in _PASSING_STATUSES or _PASSING_CODE.match(name or ""):
        return OutageError, f"the server answered {answer}"
    if re.search("latest/api/token|computeMetadata|metadata/identity", text):
        return StorageError, "no credentials were found in the environment"
    if "redirect without LOCATION" in text:
        return StorageError, "the bucket is in another region; set AWS_REGION"
    if re.search("illegal character|empty path segment", text):
        return StorageError, "a key has an empty part or a control character"
    if status in (401, 403):
        advice = "check the credentials and their rights"
        return StorageError, f"access was refused ({answer}); {advice}"
    if answer:
        return StorageError, f"the server answered {answer}"
    if "InvalidCertificate" in text:
        return StorageError, "the server's certificate is not trusted; set SSL_CERT_FILE"
    if _CUT_ANSWER.search(text):
        return OutageError, "the server's answer was cut short"
    if _BROKEN_CONNECTION.search(text):
        return OutageError, "the server cannot be reached"
    return StorageError, f"the request failed ({type(error).__name__})"
