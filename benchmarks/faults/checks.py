"""What must be true of what runs leave behind."""

import io
import json
import signal
import tempfile

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import xarray as xr
import zarr
from zarr.core.buffer.cpu import Buffer
from zarr.storage import MemoryStore

import rvdask
from benchmarks.faults.jobs import CORRELATIONS, NEW, OLD, RIVAL, ROWS
from benchmarks.faults.places import Folder

_FILE_READERS = {"csv": pd.read_csv, "npy": np.load, "parquet": pd.read_parquet}
_STORE_READERS = {
    "xarray": lambda store: xr.open_zarr(store, chunks=None)["samples"],
    "Zarr's array": lambda store: zarr.open_array(store, path="samples", mode="r"),
}
_DATA_SET_READERS = {
    "pandas": pd.read_parquet,
    "polars": lambda folder: pl.read_parquet(folder).to_pandas(),
    "DuckDB": lambda folder: duckdb.connect().read_parquet(f"{folder}/*.parquet").df(),
}
_REFUSALS = (
    rvdask.RvdaskError, OSError, KeyError, TypeError, ValueError, duckdb.Error,
    pl.exceptions.PolarsError,
)  # fmt: skip
WRONG = "wrong"


def _in_memory(files):
    return MemoryStore({key: Buffer.from_bytes(v) for key, v in files.items()}, read_only=True)


class Reference:
    """What an undisturbed run of each variant wrote, checked against its target by NumPy."""

    def __init__(self, suffix, files):
        self.files, self._suffix, self._is_store = files, suffix, suffix == "zarr"
        self._values = [np.asarray(self._opened(each)) for each in files]
        for values, correlation in zip(self._values, CORRELATIONS, strict=True):
            assert values.shape == (ROWS, 2)
            target = [[1, correlation], [correlation, 1]]
            np.testing.assert_allclose(np.cov(values, rowvar=False), target, rtol=0, atol=1e-12)

    def readings(self, place, location):
        """Return the variant that each reader gives, or WRONG, or None if it refuses to open."""
        files = place.fetch(location)
        if not self._is_store:
            return {"bytes": self.variant_of(files) if files else None}
        store = _in_memory(files)
        seen = {name: self._read(reader, store) for name, reader in _STORE_READERS.items()}
        seen["rvdask"] = self._read(rvdask.open, location, storage_options=place.options)
        return seen

    def variant_of(self, files):
        """Return the variant that has just these files. A dead run's claim may have stayed."""
        files = {key: v for key, v in files.items() if not key.startswith("_rvdask/claim")}
        return self.files.index(files) if files in self.files else WRONG

    def _opened(self, files):
        if self._is_store:
            return _STORE_READERS["xarray"](_in_memory(files))
        return _FILE_READERS[self._suffix](io.BytesIO(files[""]))

    def _read(self, reader, store, **options):
        try:
            opened = reader(store, **options)
        except _REFUSALS:
            return None
        try:
            values = np.asarray(opened)
        except (rvdask.RvdaskError, ValueError):  # It opened, so it is half readable.
            return WRONG
        matches = (n for n, whole in enumerate(self._values) if np.array_equal(values, whole))
        return next(matches, WRONG)


class DataSetReference(Reference):
    """The same for a Parquet data set, which no reader opens while it is being replaced."""

    def readings(self, place, location):
        files = place.fetch(location)
        with tempfile.TemporaryDirectory() as folder:
            Folder(folder).lay(folder, files)
            seen = {
                name: self._read(lambda path, read=read: _variables(read(path)), folder)
                for name, read in _DATA_SET_READERS.items()
            }
        seen["rvdask"] = self._measured(location, place.options)
        whole = (n for n in (NEW, RIVAL, OLD) if self.files[n].items() <= files.items())
        return seen | {"parts": next(whole, None)}

    def _opened(self, files):
        return _variables(pd.concat(pd.read_parquet(io.BytesIO(files[k])) for k in sorted(files)))

    def _measured(self, location, options):
        try:
            found = rvdask.moments(location, storage_options=options)
        except rvdask.RvdaskError:
            return None
        errors = np.abs(np.asarray(found.cov)[0, 1] - np.array(CORRELATIONS))
        return int(errors.argmin()) if errors.min() < 1e-12 else WRONG


def _variables(table):
    """Return the two variables. pandas finds no columns in a folder that has only a claim."""
    if table.columns.empty:
        raise KeyError("There is no table.")
    return table.iloc[:, -2:]


def held(seen):
    """Return the variant that a location holds, as its most able reader sees it."""
    return seen.get("rvdask", seen.get("bytes"))


def faults_of_sample(seen, runs):
    """Yield what is wrong with the readings that some runs, all ended, have left."""
    overwrite, sample = runs[0].job.overwrite, seen.get("parts", held(seen))
    possible = {None, *(run.job.variant for run in runs), *([OLD] if overwrite else [])}
    for reader, variant in seen.items():
        if variant not in possible:
            yield f"{reader} reads a wrong sample, or a part of one"
    if overwrite and sample is None:
        yield "neither the old sample nor a new one is left"
    done = {run.job.variant for run in runs if run.code == 0}
    if overwrite and any(run.code for run in runs):  # One that failed may have come later.
        is_lost = done and sample == OLD
    else:
        is_lost = done and not done.issuperset(seen.values())
    if is_lost or (len(done) > 1 and not overwrite):
        yield "a run reported success, and its sample is not there"


def faults_of_ending(run, fault):
    """Yield what is wrong with how a disturbed run ended."""
    codes = {
        "kill": {-signal.SIGKILL},
        "stop": {0, 3},
        "full disk": {0, 2, 3},
        "outage": {0, 3},
        "failed request": {0} if fault.way not in ("EIO", "ESTALE") else {0, 3},
        "stalled request": {0},
        "two writers": {0, 2, 3},
        "frozen writer": {0, 2, 3},
    }[fault.name]
    if fault.way in ("EIO", "ESTALE") and "table.csv cannot be read" in run.err:
        codes = {2}  # A local input that cannot be read is bad input.
    if run.code not in codes:
        yield f"a run ended with code {run.code}"
    elif run.code >= 0 and ("Traceback" in run.err or not run.out):
        yield "a run ended with a traceback, or without its JSON"
    elif run.code >= 0 and (json.loads(run.out)["status"] == "error") != bool(run.code):
        yield "a run's JSON contradicts its exit code"
