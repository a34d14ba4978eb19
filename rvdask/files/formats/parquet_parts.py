"""The names of the files in a Parquet data set of ours, which tell whether it is whole."""

from __future__ import annotations

import re
from collections.abc import Collection
from dataclasses import dataclass

#: An unfinished data set has this file, which is not Parquet, so that every reader fails on it.
#: It comes before the parts in order, and matches both ``*.parquet`` and ``part-*``.
GUARD = "part-00000-incomplete.parquet"

_PART = re.compile(r"part-\d{5,8}-of-(\d{5,8})-([0-9a-f]{16})\.parquet")


@dataclass(frozen=True)
class PartSet:
    """The parts of one sample. They have its ``digest`` in their names, so no two samples mix."""

    count: int
    digest: str

    @classmethod
    def of(cls, name: str) -> PartSet | None:
        """Return the set that a file belongs to, if it is a part of ours."""
        found = _PART.fullmatch(name)
        return cls(int(found[1]), found[2]) if found else None

    @classmethod
    def whole_among(cls, names: Collection[str]) -> PartSet | None:
        """Return the set that these files are, with none missing and none to spare."""
        parts = cls.of(min(names, default=""))
        is_whole = parts and len(names) == parts.count and set(map(cls.of, names)) == {parts}
        return parts if is_whole else None

    def name(self, number: int) -> str:
        """Return the name of a part.

        >>> PartSet(12, "0123456789abcdef").name(3)
        'part-00003-of-00012-0123456789abcdef.parquet'
        """
        count = f"{self.count:05}"
        return f"part-{number:0{len(count)}}-of-{count}-{self.digest}.parquet"
