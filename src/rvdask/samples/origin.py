"""What one of our own results knows of itself, in a store, a file or xarray's attributes."""

from __future__ import annotations

import json
from collections.abc import Container
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from rvdask.core.guarantee import ReadArray
from rvdask.store.saved import SavedSample


@dataclass(frozen=True, eq=False)
class Origin:
    """The job that made a sample, and what it guaranteed.

    Attributes
    ----------
    recorded
        The job, in which a large array is only a digest.
    tolerance, read_array
        What `Guarantee.restore` takes. A ``DataArray`` has none of the arrays.
    weights
        The label of the column that weighs the rows, if the sample still has it.
    is_file
        Whether a table's file records the job. It holds all the rows, but not their tolerance.
    """

    recorded: dict[str, Any]
    tolerance: float | None
    read_array: ReadArray
    weights: str | None
    store: SavedSample | None = None
    is_file: bool = False

    @classmethod
    def of_xarray(cls, data: Any, array: Any) -> Origin | None:
        """Return the origin of ``array``, which is ``data`` or one of its variables."""
        variables = getattr(data, "data_vars", {})

        def read_array(name: str) -> Any:
            return variables[name].values if name in variables else None

        with suppress(AttributeError, KeyError, TypeError, ValueError):
            job = json.loads((array.attrs | data.attrs)["rvdask_job"])
            if {"command", "dtype"} <= job.keys():
                weights = _weights(job, array.coords)
                return cls(job, array.attrs.get("tolerance"), read_array, weights)
        return None

    @classmethod
    def of_file(cls, job: dict[str, Any], others: Container[str]) -> Origin:
        """Return the origin of a table that has some ``others`` beside the job's variables."""
        return cls(job, None, _no_array, _weights(job, others), is_file=True)

    @property
    def is_moved(self) -> bool:
        """Whether the job drew nothing, and moved given rows, each according to all the others."""
        return "input_digest" in self.recorded or "seed" not in self.recorded

    @property
    def is_exact(self) -> bool:
        """Whether the rows of each batch were fitted to a target together."""
        return bool(self.recorded.get("exact", self.tolerance is not None or self.is_moved))

    def job(self) -> dict[str, Any]:
        """Return the job with every array that can be had, and with the target that it reached."""
        job = self.store.job() if self.store else self.recorded
        cov = self.read_array("target_cov")
        return job if cov is None else job | {"mean": self.read_array("target_mean"), "cov": cov}

    def of_part(self, job: dict[str, Any]) -> Origin:
        """Return the origin of the rows that a job within this one made."""
        return replace(self, recorded=job, read_array=_no_array, store=None)


def _weights(job: dict[str, Any], others: Container[str]) -> str | None:
    """A job that names its input names any weights too. Others get a default label."""
    is_unnamed = "input" not in job and "weights" in others
    label: str | None = job.get("weights", "weights" if is_unnamed else None)
    return label


def _no_array(name: str) -> None:
    return None
