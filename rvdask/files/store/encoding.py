"""Zarr v3 as rvdask writes it: little-endian values, uncompressed, then their CRC32C.

The few bytes around the values are made here, and not by the zarr package, so that a chunk
goes from the buffer that it was computed in to the disk without a copy, and so that the
format does not move with that package's version.
"""

from __future__ import annotations

import json
import math
import struct
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from fastcrc import crc32
from numpy.typing import NDArray

from rvdask.core.buffers import Bytes

Document = dict[str, Any]

METADATA = "zarr.json"
CONSOLIDATED = "consolidated_metadata"
CHECKSUM_BYTES = 4
#: Zarr readers must refuse a node that has a field which they do not know, marked like this.
GUARD = "rvdask_unfinished"


def group_document(attributes: Mapping[str, Any]) -> Document:
    """Return a group's metadata."""
    return {"zarr_format": 3, "node_type": "group", "attributes": dict(attributes)}


def listing(members: Mapping[str, Document]) -> Document:
    """Return the consolidated metadata of a group."""
    return {"kind": "inline", "must_understand": False, "metadata": dict(members)}


def listed_nodes(group: Document) -> dict[str, Document]:
    """Return the nodes in a group's consolidated metadata, by path."""
    return dict((group.get(CONSOLIDATED) or {}).get("metadata", {}))


def array_document(
    shape: Sequence[int],
    chunk_shape: Sequence[int],
    dtype: np.dtype[Any],
    dims: Sequence[str],
    attributes: Mapping[str, Any] | None = None,
) -> Document:
    """Return an array's metadata. Objects are stored as text."""
    is_text = dtype.kind == "O"
    little_endian = {"name": "bytes", "configuration": {"endian": "little"}}
    return {
        "zarr_format": 3,
        "node_type": "array",
        "shape": list(shape),
        "data_type": "string" if is_text else dtype.name,
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": list(chunk_shape)}},
        "chunk_key_encoding": {"name": "default", "configuration": {"separator": "/"}},
        "fill_value": {"O": "", "f": "NaN", "b": False}.get(dtype.kind, 0),
        "codecs": [
            {"name": "vlen-utf8", "configuration": {}} if is_text else little_endian,
            {"name": "crc32c"},
        ],
        "dimension_names": list(dims),
        "attributes": dict(attributes or {}),
    }


def chunk_shape_of(document: Document) -> tuple[int, ...]:
    """Return the chunk shape in an array's metadata."""
    return tuple(document["chunk_grid"]["configuration"]["chunk_shape"])


def guarded(document: Document, **state: Any) -> Document:
    """Return metadata that no Zarr reader will open."""
    advice = "rvdask has not finished this store. Run its job again to resume."
    return document | {GUARD: {"must_understand": True, "message": advice, **state}}


def dump(document: Document) -> bytes:
    """Return metadata as JSON. Ours is strict, but a user's attribute may be NaN."""
    return json.dumps(document, indent=1).encode()


def load(content: Bytes | None) -> Document:
    """Return the metadata in a file. It is empty if the file is missing or unreadable."""
    try:
        document = None if content is None else json.loads(content.tobytes())
    except ValueError:
        return {}
    return document if isinstance(document, dict) else {}


def attributes_in(document: Document) -> dict[str, Any]:
    """Return the attributes in metadata that anyone may have written."""
    attributes = document.get("attributes")
    return attributes if isinstance(attributes, dict) else {}


def chunk_key(array: str, document: Document, number: int) -> str:
    """Return the name of the file of an array's chunk, counted in C order.

    >>> chunk_key("x", array_document((80, 3), (10, 3), np.dtype(float), "ij"), 7)
    'x/c/7/0'
    """
    sizes = zip(document["shape"], chunk_shape_of(document), strict=True)
    grid = [-(-size // step) if size else 1 for size, step in sizes]
    return "/".join([array, "c", *map(str, np.unravel_index(number, grid))])


def checksum(content: Bytes, so_far: int = 0) -> int:
    """Return the CRC32C of some bytes, or of all so far and these."""
    return crc32.iscsi(content.data, so_far)  # Unlike google-crc32c, it releases the GIL.


def seal(content: Bytes) -> int:
    """Put a chunk's checksum into its last bytes, and return it: it is the chunk's digest too."""
    digest = checksum(content[:-CHECKSUM_BYTES])
    content[-CHECKSUM_BYTES:].view("<u4")[0] = digest
    return digest


def checked_digest(content: Bytes | None) -> int | None:
    """Return a chunk's digest, or None if it is missing or fails its own checksum."""
    if content is None or len(content) < CHECKSUM_BYTES:
        return None
    digest = checksum(content[:-CHECKSUM_BYTES])
    return digest if digest == content[-CHECKSUM_BYTES:].view("<u4")[0] else None


def encode(values: NDArray[Any]) -> tuple[Bytes, int]:
    """Return the file that holds a whole chunk of values, and its digest."""
    if values.dtype.kind == "O":
        texts = values.ravel().tolist()  # Each is encoded once, since labels repeat.
        encoded = {text: text.encode(errors="replace") for text in set(texts)}
        sized = {text: struct.pack("<I", len(data)) + data for text, data in encoded.items()}
        parts = map(sized.__getitem__, texts)
        payload = np.frombuffer(struct.pack("<I", len(texts)) + b"".join(parts), np.uint8)
    else:
        payload = np.ascontiguousarray(values, values.dtype.newbyteorder("<")).ravel().view("u1")
    content = np.concatenate([payload, np.zeros(CHECKSUM_BYTES, np.uint8)])
    return content, seal(content)


def decode(content: Bytes, document: Document) -> NDArray[Any]:
    """Return the values of a chunk whose digest has been checked."""
    shape = chunk_shape_of(document)
    if document["data_type"] != "string":
        dtype = np.dtype(document["data_type"]).newbyteorder("<")
        return content[:-CHECKSUM_BYTES].view(dtype).reshape(shape)
    texts, raw, position = np.empty(math.prod(shape), object), content.tobytes(), 4
    for i in range(len(texts)):
        (size,) = struct.unpack_from("<I", raw, position)
        texts[i] = raw[position + 4 : position + 4 + size].decode()
        position += 4 + size
    return texts.reshape(shape)


def has_same_values(current: Document, written: Document) -> bool:
    """Tell whether metadata still gives the same values. Users may add attributes of their own."""
    fields = ("shape", "data_type", "chunk_grid", "chunk_key_encoding", "codecs", "dimension_names")
    return GUARD not in current and all(current.get(name) == written[name] for name in fields)
