"""Makes each call once, and brings its result into one form."""

import re
import tempfile
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import zarr
from pairs.examples import table

import rvdask


@dataclass
class Made:
    """A result. ``values`` has the dims (batch, sample, ...), and ``weights`` the first two."""

    values: np.ndarray
    weights: np.ndarray | None
    groups: np.ndarray | None
    labels: list
    warned: str = ""

    def has_values_of(self, other):
        pairs = (self.values, other.values), (self.weights, other.weights)
        return all(np.array_equal(*pair) for pair in pairs)


_MADE = {}


def make(function, options, suited):
    """Return a call's result or its refusal. Many pairs ask for the same call."""
    key = function, repr(sorted(options.items())), suited if {"x", "like"} & set(options) else None
    if key not in _MADE:
        with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(record=True) as seen:
            warnings.simplefilter("always", rvdask.RvdaskWarning)
            try:
                _MADE[key] = call(function, options, suited, Path(folder))
                _MADE[key].warned = " ".join(str(warning.message) for warning in seen)
            except rvdask.InputError as error:
                _MADE[key] = str(error)
    return _MADE[key]


def call(function, options, suited, folder):
    given = options | {n: table(n, suited) for n in ("x", "like") if n in options}
    if "x" in given and "names" in suited:  # A DataFrame would come back with its own labels.
        given["x"].to_csv(folder / "input.csv", index=False)
        given["x"] = folder / "input.csv"
    out = options.get("out")
    if out and "://" in out:
        given["out"] = out.replace("pairs", folder.name)
    elif out:
        given["out"], path = folder / out, folder / out.format(key=options.get("key"))
        if "overwrite" in options and path.suffix in (".csv", ".parquet"):
            path.write_text("Another job's result.")
    result = getattr(rvdask, function)(**given)
    if isinstance(result, np.ndarray):
        return Made(result[None], None, None, [result.dtype])
    made = (from_frame if isinstance(result, pd.DataFrame) else from_array)(result, options)
    if out and "://" not in out:
        check_written(path, made)
    return made


def from_array(x, options):
    if "chunk_rows" in options and x.chunks:
        assert max(x.chunksizes["sample"]) <= options["chunk_rows"]
    x = x.compute(scheduler="synchronous", optimize_graph=False)
    assert x.sizes.get("batch") == options.get("batches")
    values = x.values if "batch" in x.dims else x.values[None]
    column, by = (
        options["weights"] if {"x", "weights"} <= set(options) else "weights",
        options.get("by", "group"),
    )
    weights = x[column].values.reshape(values.shape[:2]) if column in x.coords else None
    groups = x[by].values if by in x.coords else None
    return Made(values, weights, groups, [x.dtype, *x.coords, *x.indexes[x.dims[-1]]])


def from_frame(frame, options):
    weights = frame["w"].to_numpy()[None] if "weights" in options else None
    if "weights" in frame:
        weights, frame = frame["weights"].to_numpy()[None], frame.drop(columns="weights")
    groups = frame["site"].to_numpy() if "by" in options else None
    return Made(frame.iloc[:, :3].to_numpy()[None], weights, groups, [*frame.dtypes.items()])


def check_written(path, made):
    if path.suffix == ".rvd":
        assert path.is_file()
    elif path.suffix == ".csv":
        cells = re.findall(r"-?\d[\d.e+-]*", path.read_text())
        assert np.isin(made.values, np.array(cells, made.values.dtype)).all()
    else:
        is_table = path.suffix == ".parquet"
        written = (
            pd.read_parquet(path).select_dtypes("number")
            if is_table
            else zarr.open_array(path / "samples")[...]
        )
        assert np.isin(made.values, written).all()
