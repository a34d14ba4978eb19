"""The zip files of XML in which xlsx and ods keep a workbook."""

from __future__ import annotations

import io
import re
import zipfile
from typing import IO, Any

from rvdask.core.errors import InputError, ignored_warnings
from rvdask.core.text import byte_size
from rvdask.files.formats.common import MAX_PARSED_BYTES

#: The most XML in one row, or in one shared string. A parser holds each whole.
MAX_ROW_BYTES = 20_000_000
#: Real sheets pack to a tenth or a thirtieth of their size.
_MAX_PACKING = 100

_ROW_START = re.compile(rb"<(?:\w+:)?(?:row|si|table-row)[\s/>]")
#: Strict OOXML is the usual kind under other namespaces, which are all that openpyxl looks for.
_STRICT = re.compile(rb"""(?<==["'])http://purl\.oclc\.org/ooxml/(spreadsheetml|officeDocument)/""")
_TRANSITIONAL = rb"http://schemas.openxmlformats.org/\1/2006/"


class Package(zipfile.ZipFile):
    """A workbook's parts, of which none can fill the memory from a small file."""

    def __init__(self, stream: IO[bytes], file: object) -> None:
        super().__init__(stream)
        self._file = file
        for part in self.infolist():
            if part.file_size > max(MAX_PARSED_BYTES, _MAX_PACKING * part.compress_size):
                raise InputError(
                    f"{file} unpacks from {byte_size(part.compress_size)} to "
                    f"{byte_size(part.file_size)}, which is past the limit for a workbook. Look "
                    "for a huge cell, or save the table as CSV."
                )

    def open(self, *args: Any, **options: Any) -> Any:
        return _Part(super().open(*args, **options), self._file)

    def workbook(self) -> Any:
        """Open an xlsx file's values, as openpyxl's load_workbook would if it took an archive."""
        from openpyxl.reader.excel import ExcelReader

        reader = ExcelReader(self.fp, read_only=True, data_only=True)
        reader.archive = self
        with ignored_warnings():  # Of styles and extensions that it drops.
            reader.read()
        return reader.wb


class _Part(io.IOBase):
    """XML that is refused at a row that is too long, if it is read a piece at a time."""

    def __init__(self, stream: IO[bytes], file: object) -> None:
        self._stream, self._file = stream, file
        self._row_bytes = 0

    def read(self, size: int = -1) -> bytes:
        is_start = not self._stream.tell()
        data = self._stream.read(size)
        self._row_bytes = 0 if size < 0 or _ROW_START.search(data) else self._row_bytes + len(data)
        if self._row_bytes > MAX_ROW_BYTES:
            raise too_long(self._file)
        return _STRICT.sub(_TRANSITIONAL, data) if is_start else data

    def close(self) -> None:
        self._stream.close()
        super().close()


def too_long(file: object) -> InputError:
    """Return the refusal of a row past `MAX_ROW_BYTES`."""
    return InputError(
        f"{file} has a cell or a row of more than {byte_size(MAX_ROW_BYTES)}, which is the limit. "
        "Clear it."
    )
