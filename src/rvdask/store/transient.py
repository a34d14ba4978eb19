"""Which failures of a request are worth another try, whichever library raised them."""

from __future__ import annotations

from typing import Any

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
_NOT_IMPLEMENTED = 501
#: S3's codes that do so under any status: those that botocore or s3fs retry, and a cut-off body.
_TRANSIENT_CODES = {
    "RequestTimeout", "RequestTimeoutException", "PriorRequestNotComplete", "IncompleteBody",
    "BadDigest", "XAmzContentSHA256Mismatch", "SlowDown", "Throttling", "ThrottlingException",
    "ThrottledException", "RequestThrottled", "RequestThrottledException", "EC2ThrottledException",
    "TooManyRequestsException", "ProvisionedThroughputExceededException", "RequestLimitExceeded",
    "TransactionInProgressException", "BandwidthLimitExceeded", "LimitExceededException",
}  # fmt: skip


def is_transient(error: Exception) -> bool | None:
    """Tell whether a request may work if it is made again, or return None if only errno can say."""
    code = _s3_response(error).get("Error", {}).get("Code")
    if code in _TRANSIENT_CODES or "reduce your request rate" in str(error):
        return True
    if status := http_status(error):
        return status in _TRANSIENT_STATUSES or (status >= 500 and status != _NOT_IMPLEMENTED)
    if any(kind.__name__ in _NETWORK_ERRORS for kind in type(error).__mro__):
        return True
    if type(error) is OSError and error.errno is None:
        return False  # A library's own verdict, such as gcsfs's for a 403.
    return None


def http_status(error: Exception) -> int | None:
    """Return the HTTP status behind an error of s3fs, aiohttp, gcsfs or Azure's client."""
    statuses = (
        _s3_response(error).get("ResponseMetadata", {}).get("HTTPStatusCode"),
        *(getattr(error, name, None) for name in ("status", "status_code")),
        vars(error).get("code"),  # aiohttp has a property of this name, which warns.
    )
    return next((int(status) for status in map(str, statuses) if status.isdecimal()), None)


def _s3_response(error: Exception) -> dict[str, Any]:
    """Return the answer that s3fs has turned into an OSError, whose errno says little."""
    response = getattr(error.__cause__, "response", None)
    return response if isinstance(response, dict) else {}
