"""Numbers, locations and users' text, as they are shown to people."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

_SECRET_NAME = re.compile(
    "key|secret|token|pass|credential|signature|sas|auth|string|cookie", re.IGNORECASE
)
#: A URL's scheme, and the rest of it less the punctuation of its sentence. A password may hold
#: spaces.
_URL = re.compile(r"\b(\w+)://((?:[^\s/:@]*:[^\n/@]*@)?\S*?)(?=['\").,:;]*(?:\s|$))")
#: What may come before the host: a name and a password, which may hold "/" and "@", or a token.
_USER = re.compile(r"[^/:@]*:(?!:).*@|[^/]*@")
#: In these schemes, a lone word before "@" is a login's name or a container's, and no secret.
_NAMED_BEFORE_HOST = {"abfs", "abfss", "az", "hdfs", "webhdfs", "sftp", "smb", "ssh"}


def is_url(location: str) -> bool:
    """Tell a location that fsspec must reach from a local path."""
    return "://" in location and not location.startswith("file://")


def byte_size(count: float) -> str:
    """Return a size in decimal units.

    >>> byte_size(7_600_000_000)
    '7.6 GB'
    """
    for unit in ("B", "kB", "MB", "GB", "TB", "PB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:.3g} EB"


def counted(count: int, noun: str) -> str:
    """Return a count with its noun.

    >>> counted(1, "row"), counted(2000, "row")
    ('1 row', '2,000 rows')
    """
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


def printable(text: str) -> str:
    r"""Escape the characters that a terminal would act on. Line breaks stay.

    >>> print(printable("a\x1b[2Jb"))
    a\x1b[2Jb
    """
    return "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in text)


def one_line(text: str, most: int | None = None) -> str:
    r"""Return a user's text on one line, with nothing in it that a terminal would act on.

    >>> print(one_line("a\nb\x1b"), one_line("abcdefgh", 6))
    a\nb\x1b abc...
    """
    text = printable(text).replace("\n", r"\n")
    return text if most is None or len(text) <= most else f"{text[: most - 3]}..."


def redacted(text: str, storage_options: Mapping[str, Any] | None = None) -> str:
    """Hide credentials: those in URLs, and the secret values of ``storage_options``.

    >>> redacted("no access to s3://me:pw@b/x for AKIA1", {"key": "AKIA1"})
    'no access to s3://***@b/x for ***'
    >>> redacted("zip://a.csv::https://TOKEN@host/a.zip?sig=1.")
    'zip://a.csv::https://***@host/a.zip?***.'
    """
    for secret in sorted(_secrets(storage_options or {}), key=len, reverse=True):
        text = re.sub(rf"(?<![A-Za-z0-9]){re.escape(secret)}(?![A-Za-z0-9])", "***", text)
    return _URL.sub(lambda url: _without_credentials(url[1], url[2]), text)


def _without_credentials(scheme: str, rest: str) -> str:
    user = ""
    if found := _USER.match(rest):
        if "?" in found[0]:  # Either the password holds "?", or the query holds "@".
            return f"{scheme}://***"
        is_name = scheme in _NAMED_BEFORE_HOST and ":" not in found[0]
        user, rest = found[0] if is_name else "***@", rest[found.end() :]
    address, query, _ = rest.partition("?")
    # What is left may go on to another URL, as a chain of fsspec's does.
    return f"{scheme}://{user}{redacted(address)}{'?***' if query else ''}"


def _secrets(options: Mapping[str, Any]) -> Iterator[str]:
    for name, value in options.items():
        if isinstance(value, Mapping):
            yield from _secrets(value)
        elif isinstance(value, str) and value and _SECRET_NAME.search(name):
            yield value
