"""A checkpoint: the outputs that a model has given so far, each under a digest of its rows.

The file is a log of entries, each with a checksum. A database would be lost whole with one damaged
page or a missing end, whereas a log loses only the entries that were hit. The first entry is the
job's record.
"""

from __future__ import annotations

import json
import mmap
import os
import struct
import time
import zlib
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from rvdask.core.arrays import Array
from rvdask.core.errors import DamagedError, InputError, StoreError, warn
from rvdask.core.text import byte_size, is_url
from rvdask.estimates.record import changes
from rvdask.files.disk import flush_to_disk
from rvdask.files.locks import locked_file
from rvdask.options import Options

_SIGNATURE = b"\x89rvdask checkpoint 1\n"
#: An entry is this mark, the length and the CRC-32 of its body, and the body: a line of JSON, and
#: then the float64 arrays whose shapes that line gives.
_MARK, _HEAD = b"\x89entry\r\n", struct.Struct("<8sQI")
_SECONDS_BETWEEN_FLUSHES = 5.0
#: Entries 1, 4, 16 and so on keep their rows too, so that a later run can try its model on them.
_PROBE_SPACING = 4


class Probe(NamedTuple):
    """Some rows, and what the model gave for them."""

    rows: Array
    outputs: Array


class _Entry(NamedTuple):
    facts: dict[str, Any]
    arrays: list[Array]
    end: int


class Checkpoint:
    """A checkpoint that this run alone has open."""

    def __init__(self, file: IO[bytes], record: Mapping[str, Any], overwrite: bool) -> None:
        self._file, self._record, self._overwrite = file, record, overwrite
        self._places: dict[str, list[int]] = defaultdict(list)
        self._entries, self._flushed = 0, time.monotonic()
        self.probes: list[Probe] = []
        self._load()

    def outputs_of(self, digest: str) -> dict[int, Array]:
        """Return the parts that are kept of one call's outputs, by the first row of each."""
        entries = (_read(self._file, place) for place in self._places.get(digest, ()))
        return {entry.facts["first"]: entry.arrays[0] for entry in entries if entry}

    def keep(self, digest: str, first: int, rows: Array, outputs: Array) -> None:
        """Add the outputs of a call's rows, or of those that start at row ``first``."""
        self._entries += 1
        is_probe = self._entries >= _PROBE_SPACING ** len(self.probes)
        if is_probe:
            self.probes.append(Probe(rows, outputs))
        arrays = [outputs, rows] if is_probe else [outputs]
        self._append(_encoded({"call": digest, "first": first}, arrays))

    def reject(self, reason: str) -> None:
        """Refuse the checkpoint as another job's, or with ``overwrite`` empty it."""
        if not self._overwrite:
            raise InputError(
                f"The checkpoint {self._file.name} is another job's: {reason}. Give another path, "
                "or overwrite to start afresh."
            )
        self._start_afresh()

    def _load(self) -> None:
        size = self._file.seek(0, os.SEEK_END)
        entries = _intact_entries(self._file)
        start, job = next(entries, (0, None))
        if job is None:
            if size:
                warn(f"The checkpoint {self._file.name} is damaged, and holds no work to resume.")
            return self._start_afresh()
        if "record" not in job.facts:
            if self._overwrite:
                return self._start_afresh()
            raise DamagedError(
                f"The checkpoint {self._file.name} is damaged, and no longer says whose it is. "
                "Give overwrite to start afresh."
            )
        if differing := _differences(job.facts["record"], self._record):
            return self.reject(f"it differs in its {' and '.join(differing)}")
        intact, end = len(_SIGNATURE) + job.end - start, job.end
        for place, entry in entries:
            self._places[entry.facts["call"]].append(place)
            self._entries += 1
            if len(entry.arrays) > 1:
                self.probes.append(Probe(rows=entry.arrays[1], outputs=entry.arrays[0]))
            intact, end = intact + entry.end - place, entry.end
        if intact < size:
            warn(
                f"{byte_size(size - intact)} of the checkpoint {self._file.name} are damaged or "
                "cut short. They are left out, and the model is run again in their place."
            )
            self._file.truncate(end)
        if self._entries and not self.probes:  # Nothing could show that the model is the same.
            self._start_afresh()
        return None

    def _start_afresh(self) -> None:
        self._places.clear()
        self._entries, self.probes = 0, []
        self._file.truncate(0)
        self._append(_SIGNATURE + _encoded({"record": self._record}, []))

    def _append(self, content: bytes) -> None:
        try:
            unwritten = memoryview(content)
            while unwritten:
                unwritten = unwritten[self._file.write(unwritten) :]
            if time.monotonic() - self._flushed > _SECONDS_BETWEEN_FLUSHES:
                flush_to_disk(self._file.fileno())
                self._flushed = time.monotonic()
        except OSError as error:
            message = f"Cannot write the checkpoint {self._file.name}: {error.strerror}."
            raise StoreError(message) from error


@contextmanager
def open_checkpoint(options: Options, record: Mapping[str, Any]) -> Iterator[Checkpoint | None]:
    """Open the options' checkpoint, if they have one, for the job that a record identifies."""
    if options.checkpoint is None:
        yield None
        return
    path = checked_path(options.checkpoint)
    with ExitStack() as held:
        try:
            unguarded = f"{path.parent} has no file locks. Let one run at a time use {path.name}."
            lock = locked_file(path.with_name(f".{path.name}.lock"), unguarded)
            if lock is None:
                raise StoreError(f"Another run is using the checkpoint {path}.")
            held.enter_context(lock)
            file = held.enter_context(path.open("a+b", buffering=0))
        except OSError as error:
            raise InputError(f"Cannot open the checkpoint {path}: {error.strerror}.") from error
        yield Checkpoint(file, record, options.overwrite)


def checked_path(location: str) -> Path:
    """Return the path of a checkpoint, unless something else is there."""
    if is_url(location):
        raise InputError(f"checkpoint must be a local path, not the URL {location}.")
    path = Path(location).expanduser().resolve()
    try:
        if not path.exists():
            return path
        if path.is_file():
            with path.open("rb") as file:
                if _SIGNATURE.startswith(file.read(len(_SIGNATURE))):
                    return path
    except OSError as error:
        raise InputError(f"Cannot open the checkpoint {path}: {error.strerror}.") from error
    raise InputError(
        f"{path} is not a checkpoint, or its start is damaged. It is never replaced: give "
        "checkpoint another path, or delete it."
    )


def seed_of_checkpoint(location: str) -> int | None:
    """Return the seed with which a checkpoint was begun, if it exists and has one."""
    with suppress(OSError), checked_path(location).open("rb") as file:
        job = _read(file, len(_SIGNATURE))
        return job.facts["record"]["seed"] if job else None
    return None


def _differences(kept: Mapping[str, Any], ours: Mapping[str, Any]) -> list[str]:
    """Return how two jobs differ. Asking for other figures does not make a different job."""
    differing = changes(kept, ours)
    if kept["seed"] != ours["seed"]:
        differing.append("seed")
    if kept["options"].get("vectorized") != ours["options"].get("vectorized"):
        differing.append("vectorized")
    return differing


def _encoded(facts: dict[str, Any], arrays: list[Array]) -> bytes:
    line = json.dumps(facts | {"shapes": [array.shape for array in arrays]}).encode()
    body = b"".join([line, b"\n", *(np.asarray(array, "<f8").tobytes() for array in arrays)])
    return _HEAD.pack(_MARK, len(body), zlib.crc32(body)) + body


def _read(file: IO[bytes], place: int) -> _Entry | None:
    """Return the entry at a place in the file, if it is intact."""
    room = file.seek(0, os.SEEK_END) - place - _HEAD.size
    if room <= 0:
        return None
    file.seek(place)
    mark, length, checksum = _HEAD.unpack(file.read(_HEAD.size))
    if mark != _MARK or not 0 < length <= room or zlib.crc32(body := file.read(length)) != checksum:
        return None
    line, _, rest = body.partition(b"\n")
    facts, values = json.loads(line), np.frombuffer(rest, "<f8").astype(np.float64)
    shapes = facts["shapes"]
    parts = np.split(values, np.cumsum([np.prod(shape) for shape in shapes], dtype=int))
    arrays = [part.reshape(shape) for part, shape in zip(parts, shapes, strict=False)]
    return _Entry(facts, arrays, place + _HEAD.size + length)


def _intact_entries(file: IO[bytes]) -> Iterator[tuple[int, _Entry]]:
    """Yield each intact entry with its place. After a damaged one, look for the next mark."""
    place, size = len(_SIGNATURE), file.seek(0, os.SEEK_END)
    while 0 < place < size:
        if entry := _read(file, place):
            yield place, entry
            place = entry.end
        else:
            with mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
                place = content.find(_MARK, place + 1)
