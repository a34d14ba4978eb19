"""`Distribution`: what is drawn, as users state it and hold it."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal

from rvdask.core.errors import InputError
from rvdask.options.signatures import checks_names, documents_options
from rvdask.pipeline.user_options import parse

if TYPE_CHECKING:
    from rvdask.core.display import Display
    from rvdask.core.target import MeanAndCovariance
    from rvdask.model.population import Population
    from rvdask.options.aliases import ByName, Count, Data, Marginals, Names, NaValues, Selection

#: An option that is given beside a distribution takes the place of these of its own too.
_REPLACES = {
    "cov": ("corr", "rank_corr"),
    "corr": ("rank_corr",),
    "rank_corr": ("corr",),
    "sd": ("specific_sd",),
}


@documents_options("mean sd corr cov like marginals df")
class Distribution:
    """What is drawn, without how or where. It is read and checked at once.

    Give it as ``like``. `generate` and `paths` then draw it, and `report` tests a sample against
    it. `correct` takes its moments. An option that is given beside it replaces that part of it.

    Parameters
    ----------
    <options>

    Raises
    ------
    InputError
        If an input cannot be read, or the options describe no distribution.

    Examples
    --------
    >>> from rvdask import generate
    >>> market = Distribution(mean=[1, 2], sd=[1, 3], corr=0.5, df=8)
    >>> generate(1000, like=market, seed=1).mean("sample").values.round(12)
    array([1., 2.])
    """

    @checks_names
    def __init__(
        self,
        *,
        mean: Data | None = None,
        cov: Data | None = None,
        corr: Data | None = None,
        sd: Data | None = None,
        like: Data | Distribution | None = None,
        k: int | None = None,
        names: Names | None = None,
        ddof: int | None = None,
        repair: bool | None = None,
        fixed: Data | None = None,
        given: Mapping[Any, float] | str | None = None,
        loadings: Data | None = None,
        factor_cov: Data | None = None,
        specific_sd: Data | None = None,
        marginals: Marginals | None = None,
        rank_corr: Data | None = None,
        df: float | None = None,
        times: Count | Data | None = None,
        autocorr: ByName | None = None,
        start: ByName | None = None,
        geometric: Selection | None = None,
        skew: Data | None = None,
        kurtosis: Data | None = None,
        match: Literal[4] | None = None,
        columns: Names | None = None,
        dim: str | None = None,
        dropna: bool | None = None,
        na_values: NaValues | None = None,
        encoding: str | None = None,
        weights: Data | None = None,
        halflife: float | None = None,
        storage_options: Mapping[str, Any] | None = None,
    ) -> None:
        given = {name: value for name, value in locals().items() if name != "self"}
        options = parse(spelled_out(given, given))
        from rvdask.estimates.record import recorded_population

        base = like._population if isinstance(like, Distribution) else None
        self._population: Population[Any] = recorded_population(options, base)

    @property
    def target(self) -> MeanAndCovariance:
        """Its ``names``, ``mean`` and ``cov``, as `read_target` gives them."""
        target: MeanAndCovariance = self._population.target
        return target

    def __repr__(self) -> str:
        return self._display().text()

    def _repr_html_(self) -> str:
        return self._display().html()

    def _display(self) -> Display:
        shown = self.target._display()
        return replace(shown, heading=f"{self._population.title}. {shown.heading}")


def spelled_out(given: Mapping[str, Any], accepted: Collection[str]) -> dict[str, Any]:
    """Return a command's options, with those that state any `Distribution` in place of ``like``.

    A command that works on a sample, and does not take all those options, gets the moments.
    """
    given = dict(given)
    if isinstance(groups := given.get("groups"), Mapping):
        given["groups"] = {
            label: spelled_out(own, accepted) if isinstance(own, Mapping) else own
            for label, own in groups.items()
        }
    if not isinstance(like := given.get("like"), Distribution):
        return given
    own = {name: v for name, v in like._population.options.items() if v is not None}
    if "times" in own and "times" not in accepted:
        raise InputError("like is a distribution of paths. Draw it with paths(n, like=...).")
    if "input" in accepted and not set(own) <= set(accepted):
        own = {"like": like.target}
    if grid := like._population.cells:
        own["cells"] = grid.text
    stated = {name: value for name, value in given.items() if value is not None and name != "like"}
    replaced = {other for name in stated for other in _REPLACES.get(name, ())}
    return {name: value for name, value in own.items() if name not in replaced} | stated
