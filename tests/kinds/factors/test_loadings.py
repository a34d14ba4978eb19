"""Loadings as packages and papers print them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from saving import save

from rvdask import InputError, read_target

NAMES = ("calm", "rested", "alert", "keen", "tense")
TRUE = np.array([[0.713, 0.104], [0.596, -0.227], [0.148, 0.684], [0.205, 0.611], [-0.354, 0.256]])
FRAME = pd.DataFrame(TRUE, NAMES, ["Factor 1", "Factor 2"])
H2 = (TRUE**2).sum(axis=1)
VARIANCE = """
               MR1  MR2
SS loadings    1.05 0.97
Proportion Var 0.21 0.19
Cumulative Var 0.21 0.40
"""


@pytest.mark.parametrize("digits", [2, 3, 9])
@pytest.mark.parametrize(
    "table",
    [
        FRAME.assign(Communality=H2),
        FRAME.assign(Uniqueness=1 - H2),
        FRAME.assign(Extraction=H2),
        FRAME.assign(Kommunalität=H2, Rest=1 - H2),
        FRAME.assign(h2=H2, u2=1 - H2, com=H2**2 / (TRUE**4).sum(axis=1)),
        FRAME.assign(h2=H2).iloc[:, [2, 0, 1]],
        FRAME.assign(Shared=H2).iloc[:, [2, 0, 1]],
    ],
    ids=lambda table: ",".join(table),
)
def test_communalities_are_no_factors(table, digits, tmp_path):
    table = table.round(digits)
    bare = table.to_csv(header=False)
    for loadings in (table, save(tmp_path, table.to_csv()), save(tmp_path, bare, "bare.csv")):
        target = read_target(loadings=loadings)
        assert target.names == NAMES
        assert_array_equal(target.loadings, TRUE.round(digits))


@pytest.mark.parametrize(
    "loadings",
    [
        np.c_[TRUE, H2],
        FRAME.assign(**{"Factor 3": H2}),
        FRAME.assign(Size=H2 + 0.03),
        pd.DataFrame({"Market": [0.5] * 4, "Sector": 0.25}),
        pd.DataFrame({"Market": [0.011, 0.02, 0.015], "Size": [1e-4, 3e-4, 2e-4]}),
    ],
)
def test_a_real_factor_stays(loadings):
    assert_array_equal(read_target(loadings=loadings, specific_sd=1).loadings, loadings)


def test_communalities_show_that_factors_are_correlated():
    phi = np.array([[1, 0.4], [0.4, 1]])
    table = FRAME.assign(h2=np.diag(TRUE @ phi @ TRUE.T))
    with pytest.raises(InputError, match="as factor_cov"):
        read_target(loadings=table)
    assert_array_equal(read_target(loadings=table, factor_cov=phi).loadings, TRUE)


def test_the_variance_that_is_printed_underneath_is_no_variable(tmp_path):
    table = FRAME.set_axis(["MR1", "MR2"], axis=1)
    for content in (
        f"Loadings:\n{table.to_string()}\n{VARIANCE}",
        "Standardized loadings (pattern matrix) based upon correlation matrix\n"
        f"{table.assign(h2=H2, u2=1 - H2, com=1.1).round(3).to_string()}\n{VARIANCE}",
        table.to_csv() + "Eigenvalue,1.05,0.97\n% of variance,21.0,19.4\n",
    ):
        target = read_target(loadings=save(tmp_path, content), specific_sd=1)
        assert (target.names, target.factor_names) == (NAMES, ("MR1", "MR2"))
        assert_array_equal(target.loadings, TRUE)


def test_loadings_that_a_printout_hides_are_not_taken_for_zeros(tmp_path):
    shown = FRAME.set_axis(["MR1", "MR2"], axis=1).where(np.abs(TRUE) > 0.15)
    for content in (
        f"Loadings:\n{shown.to_string(na_rep='')}\n{VARIANCE}",
        shown.to_csv(),
        FRAME.to_csv() + "bored,,\n",
    ):
        with pytest.raises(InputError, match=r"a number is missing.*cutoff = 0"):
            read_target(loadings=save(tmp_path, content))


def test_loadings_that_may_be_transposed_need_their_size():
    with pytest.raises(InputError, match="5 factors for 2 variables"):
        read_target(loadings=FRAME.T, specific_sd=1)
    assert read_target(loadings=TRUE.T, specific_sd=1, k=2).loadings.shape == (2, 5)


def test_the_numbers_of_items_are_no_factor(tmp_path):
    table = FRAME.set_axis([3, 7, 9, 12, 5]).rename_axis("Item")
    target = read_target(loadings=save(tmp_path, table.to_csv()), specific_sd=1)
    assert target.names == ("3", "7", "9", "12", "5")
    assert_array_equal(target.loadings, TRUE)
    with pytest.raises(InputError, match="may or may not be a factor"):
        read_target(loadings=save(tmp_path, pd.DataFrame(TRUE).to_csv(header=False)), specific_sd=1)


def test_a_column_of_sds_under_another_heading_is_no_factor():
    target = read_target(loadings=FRAME.assign(**{"Std. Dev.": 2.0}))
    assert target.factor_names == tuple(FRAME)
    assert target.sd == pytest.approx([2] * 5)


def test_a_header_alone_holds_no_loadings(tmp_path):
    with pytest.raises(InputError, match="holds no numbers"):
        read_target(loadings=save(tmp_path, "Item,Factor 1,Factor 2\n"), specific_sd=1)
