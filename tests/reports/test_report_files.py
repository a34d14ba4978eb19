"""A sample that is read back from a file: with the job that it records, or with a given target."""

import numpy as np
import openpyxl
import pandas as pd
import pytest
from catalog import gather, needs

import rvdask
from rvdask import correct, generate

SCALE = {"distribution": "integer", "lower": 0, "upper": 100}
ITEM = {"distribution": "integer", "lower": 1, "upper": 5}
CEILINGS = [SCALE | {"mean": mean, "sd": 16} for mean in (93, 95, 92)]
SCALES = {"marginals": CEILINGS, "corr": "1; .7,1; .1,.6,1"}
MOMENTS = {"mean": [5, 6, 7], "sd": [1, 2, 3], "corr": 0.4}
SKEWED = pd.DataFrame(np.random.default_rng(1).lognormal(size=(300, 3)), columns=list("abc"))
RATINGS = SKEWED.round().clip(0, 4)


def report(x, **options):
    return rvdask.report(x, scheduler="synchronous", **options)


@pytest.fixture(scope="module")
def scales():
    return generate(500, **SCALES, seed=1).load()


def test_a_plain_table_of_whole_numbers_is_judged_as_its_array_is(scales, tmp_path):
    scales.to_pandas().to_csv(path := tmp_path / "x.csv", index=False)
    found = report(path, **SCALES)
    assert found.ok
    assert found.verdict == report(scales).verdict
    assert f"correlations within {scales.corr_error:.2g}" in str(found)


def test_whole_numbers_that_are_near_their_correlations_need_no_copula(scales):
    assert report(scales.values[5:], **SCALES).ok
    assert report(scales[:400]).ok


def test_a_wrong_correlation_of_whole_numbers_is_flagged_with_its_figures(scales):
    x = scales.values.copy()
    np.random.default_rng(1).shuffle(x[:, 0])
    found = np.corrcoef(x.T)[0, 1]
    problem = f"correlation of x0 and x1 is too far off ({found:.4g} for a target of 0.7)"
    assert problem in report(x, **SCALES).verdict


def test_a_wrong_rank_correlation_is_called_one():
    x = generate(2000, marginals=[ITEM] * 2, rank_corr=0.2, seed=1).values
    found = pd.DataFrame(x).corr("spearman").iloc[0, 1]
    verdict = report(x, marginals=[ITEM] * 2, rank_corr=0.5).verdict
    assert (
        f"rank correlation of x0 and x1 is too far off ({found:.4g} for a target of 0.5)" in verdict
    )


@pytest.mark.parametrize(
    ("target", "more"),
    [
        ({"marginals": CEILINGS, "rank_corr": 0.5}, {}),
        (
            {
                "marginals": [*CEILINGS[:2], {"distribution": "lognormal", "mean": 1, "sd": 1}],
                "corr": 0.2,
            },
            {},
        ),
        ({"marginals": "empirical", "like": SKEWED, "corr": 0.4}, {}),
        ({"marginals": "empirical", "like": RATINGS, "corr": 0.4}, {}),
        pytest.param(MOMENTS, {"skew": 1.5, "kurtosis": 5}, marks=needs("four_moments")),
        ({"mean": [4.2, 4, 2], "sd": [0.9, 1, 1], "corr": 0.4}, {"marginals": ITEM}),
    ],
    ids=["ranks", "mixed", "empirical", "empirical ties", "four moments", "only the moments"],
)
def test_a_drawn_csv_file_meets_its_target_and_no_other(target, more, tmp_path):
    generate(500, **target, **more, seed=1, out=(path := tmp_path / "x.csv"))
    assert (found := report(path, **target)).ok, found.verdict
    wrong = {"rank_corr" if "rank_corr" in target else "corr": -0.05}
    assert not report(path, **target | wrong).ok


@pytest.mark.parametrize("data", [SKEWED, RATINGS], ids=["continuous", "ties"])
@pytest.mark.parametrize(
    ("option", "method"), [("corr", "reorder"), ("rank_corr", "reorder"), ("corr", "nearest")]
)
def test_a_table_with_new_correlations_is_held_to_just_those(data, option, method):
    y = correct(data, method=method, **{option: 0.4})
    assert (found := report(y, **{option: 0.4})).ok, found.verdict
    assert found.to_dict()["variables"][0]["target"]["mean"] is None
    assert not report(y, **{option: 0.42}).ok
    assert not report(y, **{option: 0.4}, mean=0).ok
    assert not report(y, **{option: 0.4}, sd=1).ok


def edited(path, edit):
    book = openpyxl.load_workbook(path)
    edit(book)
    book.save(path)
    return report(path)


@pytest.mark.parametrize("name", ["exact", "whole numbers", "correction", "reordering"])
def test_a_workbook_may_be_saved_again_but_an_edit_is_found(name, tmp_path):
    gather("EXAMPLES", "VARIANTS")[name].make(out=(path := tmp_path / "x.xlsx"))

    def save_with_a_new_column(book):
        for i, row in enumerate(book["values"].iter_rows(min_row=2), 2):
            for cell in row:
                cell.value = float(f"{cell.value:.15g}")
            book["values"].cell(i, len(row) + 1, i % 7 / 3)
        book["values"].cell(1, len(row) + 1, "mine")

    def change(book):
        for row in book["values"].iter_rows(min_row=2, max_row=9):
            row[0].value = 3

    assert edited(path, save_with_a_new_column).ok
    verdict = edited(path, change).verdict
    assert "the moments are not exact" in verdict
    assert "for a target of" in verdict


def test_a_workbook_that_has_lost_a_row_is_flagged(tmp_path):
    generate(60, **MOMENTS, seed=1, out=(path := tmp_path / "x.xlsx"))
    assert "not exact" in edited(path, lambda book: book["values"].delete_rows(5)).verdict
    assert "corr" in report(path, corr=0.4).to_dict()["target"]


def test_a_record_that_was_damaged_is_refused(tmp_path):
    generate(60, **MOMENTS, seed=1, out=(path := tmp_path / "x.xlsx"))

    def damage(book):
        next(row for row in book["rvdask job"] if row[0].value == "rvdask_job")[
            1
        ].value = "see note"

    with pytest.raises(rvdask.InputError, match="cut short or changed"):
        edited(path, damage)


def test_the_verdict_says_when_there_was_no_target():
    reason = "It was tested as a normal sample, because no target was given."
    normal = np.random.default_rng(1).standard_normal((300, 2))
    assert [report(x).verdict.endswith(reason) for x in (SKEWED, normal)] == [True, True]
    assert reason not in report(normal, k=2).verdict
