"""Options that lie on a grid, as the options of flat variables that every kind reads."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from rvdask.core.arrays import reciprocal
from rvdask.core.errors import InputError
from rvdask.core.grid import Grid
from rvdask.core.labels import align
from rvdask.core.moments import EnsembleMoments
from rvdask.core.target import MAX_COMPONENTS, check_sds
from rvdask.files.file import File
from rvdask.files.formats import netcdf
from rvdask.files.inputs import is_path
from rvdask.files.matrices import read_vector
from rvdask.options import POPULATION_OPTIONS, Options

if TYPE_CHECKING:
    from rvdask.engine.executor import Engine

_VECTORS = ("mean", "sd", "specific_sd", "skew", "kurtosis")
#: The options that say how ``like`` is read, and all that may stand beside an ensemble's factors.
_READING = ("like", "dim", "dropna", "na_values", "weights", "halflife")
_BESIDE_FACTORS = {*_READING, "mean", "sd", "ddof", "df", "given"}


def without_grids(options: Options, engine: Engine, grid: Grid | None = None) -> Options:
    """Return the options with their grid in ``cells``, and each vector as one of its variables.

    The grid is that of the input, or else of ``like``, or else of a vector such as ``mean``.
    ``grid`` is that of a report's input, which is open already.
    """
    sources = (getattr(options, name) for name in ("input", "like", *_VECTORS))
    has_labels = any(isinstance(v, str) or hasattr(v, "coords") for v in sources)
    if not (has_labels or grid or options.cells or getattr(options.like, "grid", None)):
        return options
    from rvdask.sample.grids import is_on_cells, on_variables
    from rvdask.sample.opening import grid_in
    from rvdask.target.measured import as_input

    own = as_input(options)
    liked, rows = grid_in(own.input, own.reading, engine, "like")
    liked = liked or getattr(options.like, "grid", None)
    if options.command == "correct":
        grid = grid_in(options.input, options.reading, engine)[0]
    elif grid is None:
        grid = liked or options.cells or _of_vectors(options)
        grid = grid and grid.with_new_rows()
    options = options.replaced(cells=None if grid is None or grid.is_plain else grid)
    if grid is None:
        return options
    for name in filter(options.has, _VECTORS):
        value = getattr(options, name)
        if is_on_cells(value := value if grid.is_vector else _opened(value, options), grid):
            values = on_variables(name, value, grid).tolist()
            options = options.updated(**{name: dict(zip(grid.names, values, strict=True))})
    is_wide = len(grid.names) > MAX_COMPONENTS
    is_ensemble = rows is not None and rows <= len(grid.names) and not grid.is_vector
    has_same_cells = liked.names == grid.names if liked else not options.has("like")
    if (is_wide or is_ensemble) and has_same_cells and _suits_factors(options):
        return _as_factors(options, grid)
    return options


def _opened(value: Any, options: Options) -> Any:
    """Return the array, or else the ``Dataset``, of any NetCDF file that an option names."""
    if not is_path(value) or not netcdf.is_netcdf(file := File.at(value, options.storage_options)):
        return value
    dataset = netcdf.open_dataset(file)
    dataset = dataset.assign_coords({dim: dataset[dim].variable for dim in dataset.coords})
    arrays = list(dataset.data_vars.values())
    return arrays[0] if len(arrays) == 1 else dataset


def _of_vectors(options: Options) -> Grid | None:
    """Return the grid of the first vector that has several dims. Its NaN mask their cells."""
    from rvdask.sample.grids import grid_of, without_masked

    for name in _VECTORS if not options.has("like") else ():
        value = _opened(getattr(options, name), options)
        arrays = list(value.data_vars.values()) if hasattr(value, "data_vars") else [value]
        if options.command == "paths" and "time" in getattr(value, "dims", ()):
            continue  # It is a term structure.
        if any(
            hasattr(array, "coords") and sum(n > 1 for n in array.shape) > 1 for array in arrays
        ):
            cells = np.concatenate([array.values.ravel() for array in arrays])[None]
            grid = grid_of(arrays, attrs=value.attrs if len(arrays) > 1 else None)
            return without_masked(name, grid, cells, is_ours=False)[0]
    return None


def _suits_factors(options: Options) -> bool:
    if options.command not in ("generate", None) or not options.has("like", "mean", "sd"):
        return False
    has_others = bool(options.specified & POPULATION_OPTIONS - _BESIDE_FACTORS)
    needs_matrix = options.sampler == "direct" or options.method not in (None, "symmetric", "pca")
    return not (has_others or needs_matrix or options.has("by", "groups"))


def _as_factors(options: Options, grid: Grid) -> Options:
    """State the target as a factor model: an ensemble's own, or one of independent cells."""
    from rvdask.target.measured import measure_ensemble

    if not options.has("like"):
        return options.updated(loadings=0.0, names=grid.names)
    like = options.like
    if not isinstance(like, EnsembleMoments):
        like = measure_ensemble(options)
    loadings = like.loadings
    if options.has("sd"):
        given = read_vector("sd", options.sd, options.files, grid.names)
        sd = np.full(len(grid.names), given.values) if not given.values.ndim else given.values
        sd = sd[align(given.labels, len(sd), grid.names, "sd", "like")]
        check_sds(sd, grid.names)
        if len(constant := np.flatnonzero((like.sd == 0) & (sd > 0))):
            raise InputError(
                f"like is constant in the cell ({grid.names[constant[0]]}), so it has no "
                "correlations there. Give sd=0 for such cells, or mask them with NaN."
            )
        loadings = loadings * (sd * reciprocal(like.sd))[:, None]
    mean = options.mean if options.has("mean") else like.mean
    return options.without(*_READING, "sd").updated(
        names=grid.names, mean=mean, loadings=loadings, specific_sd=0.0
    )
