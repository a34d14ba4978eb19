"""Reaching a URL through fsspec, and telling a passing failure from a refusal."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from typing import Any

from rvdask.core.errors import InputError, import_extra
from rvdask.core.text import redacted

S3, WEB = ("s3://", "s3a://"), ("http://", "https://")
NOT_IMPLEMENTED = 501
_TAKEN = 412
_WORD = re.compile(r"[A-Za-z0-9]{4,}")

#: A silent request is given up after this share of the timeout. It is less than a lease's term,
#: so that one stalled heartbeat does not lose the lease.
_IDLE_SHARE = 1 / 3
#: Enough that no thread queues for a connection, which would look like a stall.
_CONNECTIONS = 1024
#: Errors of the connection. They are named, so that their libraries need not be imported.
_NETWORK_ERRORS = {
    # botocore and s3fs
    "ConnectionError", "HTTPClientError", "IncompleteRead", "IncompleteReadError",
    "ResponseStreamingError", "ResponseParserError", "FlexibleChecksumError", "ChecksumError",
    # aiohttp, and Azure's client
    "ClientError", "ServiceRequestError", "ServiceResponseError",
}  # fmt: skip
#: The statuses below 500 that ask for another try: a timeout, a conflict, too many requests.
_TRANSIENT_STATUSES = {408, 409, 429}
#: S3's codes for a body that was damaged on the way.
_DAMAGED_BODY = {"IncompleteBody", "BadDigest", "XAmzContentSHA256Mismatch"}


def file_system(
    url: str, storage_options: Mapping[str, Any] | None, timeout: float, retries: bool = True
) -> tuple[Any, str]:
    """Return a URL's file system, which fsspec keeps for each process, and its path there.

    With ``retries``, botocore repeats a failed request to S3 for about ``timeout`` seconds.
    """
    settings: dict[str, Any] = {"use_listings_cache": False, **(storage_options or {})}
    idle_seconds = timeout * _IDLE_SHARE
    if url.startswith(S3):
        refuse_credentials(url)
        import_extra("s3fs", "s3")
        # In this mode the pauses start at half a second, on average, and double.
        attempts = 2 + math.ceil(math.log2(max(timeout, 1))) if retries else 1
        limits = {
            "retries": {"mode": "legacy", "total_max_attempts": attempts},
            "read_timeout": idle_seconds,
            "max_pool_connections": _CONNECTIONS,
        }
        settings["config_kwargs"] = limits | settings.get("config_kwargs", {})
        settings.setdefault("max_concurrency", 1)  # Else a HEAD precedes every GET.
    elif url.startswith(WEB):
        aiohttp = import_extra("aiohttp", "s3")
        limit = aiohttp.ClientTimeout(sock_connect=idle_seconds, sock_read=idle_seconds)
        settings["client_kwargs"] = {"timeout": limit} | settings.get("client_kwargs", {})
    try:
        import fsspec

        system, path = fsspec.url_to_fs(url, **settings)
    except (ImportError, TypeError, ValueError) as error:
        cause = cause_of(error, url, storage_options)
        raise InputError(f"Cannot use {redacted(url)}: {cause}.") from None
    if url.startswith(S3):  # s3fs's tries multiply botocore's, but only they cover a broken body.
        system.retries = 2 if retries else 1
    return system, path


def refuse_credentials(url: str) -> None:
    """Refuse a URL that holds a secret."""
    if redacted(url) != url:
        raise InputError(
            f"{redacted(url)} holds a password or a query. Put credentials in the environment or "
            "in storage_options, which keeps them out of logs and messages."
        )


def cause_of(error: Exception, url: str, storage_options: Mapping[str, Any] | None) -> str:
    """Say why a location failed, without its credentials."""
    text = getattr(error, "strerror", None) or str(error).strip() or type(error).__name__
    text = redacted(text, storage_options)
    # A library may quote a piece of the URL by itself, as when it takes a password for a host.
    for word in set(_WORD.findall(url)) - set(_WORD.findall(redacted(url))):
        text = re.sub(word, "***", text, flags=re.IGNORECASE)
    return f"{text.rstrip('.'):.300}"


def is_transient(error: Exception) -> bool | None:
    """Tell whether a request may work if it is made again, or return None if only errno can say."""
    if (response := _s3_response(error)) and _has_transient_code(response):
        return True
    if status := http_status(error):
        return status in _TRANSIENT_STATUSES or (status >= 500 and status != NOT_IMPLEMENTED)
    if any(kind.__name__ in _NETWORK_ERRORS for kind in type(error).__mro__):
        return True
    if type(error) is OSError and error.errno is None:
        return False  # A library's own verdict, such as gcsfs's for a 403.
    return None


def is_taken_error(error: Exception) -> bool:
    """Tell whether a conditional put found a file. s3fs knows only AWS's wording for that."""
    return isinstance(error, FileExistsError) or http_status(error) == _TAKEN


def http_status(error: Exception) -> int | None:
    """Return the HTTP status behind an error of s3fs, aiohttp, gcsfs or Azure's client."""
    statuses = (
        _s3_response(error).get("ResponseMetadata", {}).get("HTTPStatusCode"),
        *(getattr(error, name, None) for name in ("status", "status_code")),
        vars(error).get("code"),  # aiohttp has a property of this name, which warns.
    )
    return next((int(status) for status in map(str, statuses) if status.isdecimal()), None)


def _has_transient_code(response: dict[str, Any]) -> bool:
    from botocore.retries import standard

    context = standard.RetryContext(attempt_number=1, parsed_response=response)
    checkers = standard.ThrottledRetryableChecker(), standard.TransientRetryableChecker()
    is_damaged = context.get_error_code() in _DAMAGED_BODY
    return is_damaged or any(checker.is_retryable(context) for checker in checkers)


def _s3_response(error: Exception) -> dict[str, Any]:
    """Return the answer that s3fs has turned into an OSError, whose errno says little."""
    response = getattr(error.__cause__, "response", None)
    return response if isinstance(response, dict) else {}
