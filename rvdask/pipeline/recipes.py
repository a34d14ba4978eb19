"""Opening a recipe: its job is resolved again, and must give the rows that it gave before."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rvdask.core.arrays import Array
from rvdask.core.blas import one_blas_thread
from rvdask.core.errors import DamagedError, InputError
from rvdask.core.guarantee import Guarantee
from rvdask.core.layout import Pieces, Span, Tiling
from rvdask.files.file import File
from rvdask.files.recipe import MALFORMED, Recipe, damaged
from rvdask.files.store.extra_columns import ExtraColumns
from rvdask.files.store.record import SAMPLES, Record
from rvdask.files.store.saved import SavedSample
from rvdask.kinds import model_of
from rvdask.model import Model
from rvdask.options.values import MAX_COUNT
from rvdask.pipeline.blocks import LazyRows, is_fitted_in_tasks
from rvdask.pipeline.to_store import contents_of
from rvdask.pipeline.to_xarray import attributes_of

#: The rows probed at each of the start, the middle and the end, and the most entries of each.
_PROBE_ROWS, _PROBE_ENTRIES = 3, 16
#: How far another machine's arithmetic may move a probe, as a share of its column's range there.
_PROBE_TOLERANCE = 1e-9
#: Opening a recipe may fit three batches, which at this size takes minutes.
_MOST_FITTED_VALUES = 2**32


@dataclass(frozen=True, eq=False)
class RecipeReader(SavedSample):
    """A recipe, as the store that its job would write. Workers need no access to its file."""

    record: Record
    file_name: str
    drawn: LazyRows
    guarantee: Guarantee[Any]
    small_arrays: Mapping[str, NDArray[Any]]
    extra: ExtraColumns

    @classmethod
    def of(cls, recipe: Recipe, model: Model, file: File) -> RecipeReader:
        rows = LazyRows.of(model, recipe.parameters)
        contents = contents_of(model, rows, recipe.raw)
        record = contents.new_record()
        record.arrays[SAMPLES]["attributes"].update(attributes_of(model, rows, recipe.max_error))
        arrays = {name: values for name, (_, values) in contents.arrays.items()}
        return cls(record, str(file), rows, model.guarantee, arrays, contents.extra)

    def __str__(self) -> str:
        return self.file_name

    @property
    def array_names(self) -> list[str]:
        return list(self.small_arrays)

    @property
    def units(self) -> Tiling:
        return self.drawn.layout.blocks

    def is_visible(self) -> bool:
        return True

    def array(self, name: str) -> NDArray[Any]:
        return self.small_arrays[name]

    def extra_columns(self) -> ExtraColumns:
        return self.extra

    def rows(self, span: Span, *_: object) -> NDArray[Any]:
        return self.drawn(span, Pieces())

    @property
    def row_reader(self) -> LazyRows:
        return self.drawn


def open_recipe(file: File) -> RecipeReader:
    """Return the sample of a recipe, or refuse one that is damaged or whose rows have moved."""
    return checked_reader(Recipe.read(file), file)


def checked_reader(recipe: Recipe, file: File) -> RecipeReader:
    """Return the sample of a recipe that has been read, once its probe rows are drawn again."""
    try:
        reader = RecipeReader.of(recipe, _model_of(recipe), file)
        agrees = _agree(draw_probes(reader.drawn), recipe.probes, reader.drawn.layout.dtype)
    except InputError as error:
        raise DamagedError(
            f"{file} holds a job that this rvdask refuses. {error} Use the versions that it lists."
        ) from None
    except MALFORMED as error:
        raise damaged(file, "its parts do not fit together") from error
    if not agrees:
        raise DamagedError(
            f"{file} no longer gives the sample that it was written for: its probe rows have "
            "moved. Use the versions that it lists. Or, to accept the new values, run it again "
            "with overwrite."
        )
    return reader


@one_blas_thread()
@np.errstate(all="ignore")
def draw_probes(rows: LazyRows) -> Array:
    """Return some evenly spread entries of each probe row, followed by any weight."""
    last = rows.layout.width - 1
    entries = sorted({i * last // (_PROBE_ENTRIES - 1) for i in range(_PROBE_ENTRIES)})

    def probe(span: Span) -> Array:
        values: Array = rows.read(span, Pieces())[0][:, entries].astype(np.float64)
        if rows.is_weighted:
            return np.column_stack([values, rows.weights(span)[0]])
        return values

    return np.concatenate([probe(span) for span in _probe_spans(rows.layout.whole)])


def _probe_spans(whole: Span) -> Iterator[Span]:
    batches, n = whole.shape
    count = min(_PROBE_ROWS, n)
    for halves in range(3):
        batch, row = (batches - 1) * halves // 2, (n - count) * halves // 2
        yield Span(range(batch, batch + 1), range(row, row + count))


def _agree(found: Array, recorded: Array, dtype: str) -> bool:
    if found.shape != recorded.shape or not np.isfinite(found).all():
        return False
    rounding = max(4 * float(np.finfo(dtype).eps), 1e-12) * np.abs(found).max(axis=0)
    allowed = _PROBE_TOLERANCE * np.ptp(found, axis=0) + rounding
    return bool((np.abs(found - recorded) <= allowed).all())


def _model_of(recipe: Recipe) -> Model:
    """Return a recipe's model, once it is known that drawing its probes takes no vast pass."""
    if (model := model_of(recipe.job).from_job(recipe.job)) is None:
        raise InputError("It has only the digest of an array.")
    check_recipe_size(model)
    if recipe.parameters is None and not is_fitted_in_tasks(model):
        raise ValueError("The fit is missing.")
    for name, values in (recipe.parameters or {}).items():
        if len(values) not in (1, model.layout.batches):
            raise ValueError(f"{name} is for other batches.")
    return model


def check_recipe_size(model: Model) -> None:
    """Refuse a job that is too large for a recipe."""
    layout = model.layout
    if layout.whole.size > MAX_COUNT:
        raise InputError(f"A recipe holds at most {MAX_COUNT:,} rows, in all its batches.")
    for each in model.groups.models.values() if model.groups else [model]:
        if is_fitted_in_tasks(each) and each.layout.n * layout.width > _MOST_FITTED_VALUES:
            raise InputError(
                "With this many exact batches, each is fitted whenever it is read. So a batch may "
                f"have at most {_MOST_FITTED_VALUES:,} values. Use fewer or smaller batches."
            )
