"""Matrices and vectors as programs and people save them: each is read right, or refused."""

import gzip
import json
import logging
import subprocess
import sys
from functools import partial

import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr
from numpy.testing import assert_array_equal
from saving import save

from rvdask import InputError, read_target
from rvdask.files.formats.common import MAX_TEXT_BYTES
from rvdask.files.matrices import read_matrix, read_vector

NAMES = ("a", "b", "c", "d")
PLAIN = ("x0", "x1", "x2", "x3")
# A 3 x 3 matrix could not show a triangle that was read in the wrong order.
R = np.array([[1, 0.1, 0.2, 0.3], [0.1, 1, 0.4, 0.5], [0.2, 0.4, 1, 0.6], [0.3, 0.5, 0.6, 1]])
FRAME = pd.DataFrame(R, NAMES, NAMES)
BARE = "1,.1,.2,.3\n.1,1,.4,.5\n.2,.4,1,.6\n.3,.5,.6,1\n"
FULL = ",a,b,c,d\na,1,.1,.2,.3\nb,.1,1,.4,.5\nc,.2,.4,1,.6\nd,.3,.5,.6,1\n"
SPACED = ("Gov bonds", "b", "Real estate", "d")


@pytest.fixture
def saved(tmp_path):
    return partial(save, tmp_path)


LABELLED = {
    "clean": FULL,
    "corner": "name" + FULL,
    "top only": "a,b,c,d\n" + BARE,
    "side only": FULL.partition("\n")[2],
    "european": "\ufeff" + FULL.replace(",", ";").replace(".", "0,").replace("\n", "\r\n"),
    "tabs and decimal commas": FULL.replace(",", "\t").replace(".", "0,"),
    "quoted decimal commas": FRAME.to_csv(decimal=","),
    "titles and notes": f"Correlations, 2024\nSource: us\n\n# a comment\n{FULL}\nNote. N = 516\n",
    "details with numbers": f"Observations,516\nYear,2024\n\n{FULL}",
    "margins": ",,,,,,,\n" + "".join(f",,{line},\n" for line in FULL.splitlines()),
    "percent": FRAME.map("{:.0%}".format).to_csv(),
    "out of 100": (FRAME * 100).round().to_csv(),
    "columns in another order": FRAME[["c", "a", "d", "b"]].to_csv(),
    "labels on the right": FRAME.assign(name=NAMES).to_csv(index=False),
    "remarks": FRAME.assign(remarks="checked").to_csv(),
    "totals": FULL + "Total,1.6,2,2.2,2.4\n",
    "subheadings": FULL.replace("\na,", "\nRates,,,,\na,").replace("\nc,", "\nShares,,,,\nc,"),
    "APA with subheadings": ",1,2,3\nControls\n1. a\n2. b,.1\nMain\n3. c,.2,.4\n4. d,.3,.5,.6\n",
    "a comment over lines that end in tabs": "# a,  b,  c,  d  \n"
    + BARE.replace(",", "\t ").replace("\n", "\t\n"),
    "units": FULL.replace("d\n", "d\n,[m],[m],-,kg\n", 1),
    "named index": FRAME.rename_axis("asset").to_csv(),
    "lower": ",a,b,c,d\na,1\nb,.1,1\nc,.2,.4,1\nd,.3,.5,.6,1\n",
    "upper": ",a,b,c,d\na,1,.1,.2,.3\nb,,1,.4,.5\nc,,,1,.6\nd,,,,1\n",
    "upper with NA": FRAME.where(np.tri(4).T > 0).to_csv(na_rep="NA"),
    "strictly lower": ",a,b,c,d\na,,,,\nb,.1,,,\nc,.2,.4,,\nd,.3,.5,.6,\n",
    "strictly upper": ",a,b,c,d\na,,.1,.2,.3\nb,,,.4,.5\nc,,,,.6\nd,,,,\n",
    "trimmed lower": ",a,b,c\nb,.1\nc,.2,.4\nd,.3,.5,.6\n",
    "trimmed upper": ",b,c,d\na,.1,.2,.3\nb,,.4,.5\nc,,,.6\n",
    "lower without its last column": ",a,b,c\na\nb,.1\nc,.2,.4\nd,.3,.5,.6\n",
    "dashes on the diagonal": "a,\u2014\nb,.1,\u2014\nc,.2,.4,\u2014\nd,.3,.5,.6,\u2014\n",
    "empty diagonal": FRAME.where(np.eye(4) == 0).to_csv(),
    "R write.csv": FRAME.to_csv(quoting=2),
    "R write.table": '"a" "b" "c" "d"\n' + FRAME.to_csv(quoting=2, sep=" ", header=False),
    "R write.table with tabs": "a\tb\tc\td\n" + FRAME.to_csv(sep="\t", header=False),
    "R print": FRAME.to_string(),
    "R print of a distance": "    a   b   c\nb 0.1\nc 0.2 0.4\nd 0.3 0.5 0.6\n",
    "printed upper": FRAME.where(np.tri(4).T > 0).to_string(na_rep=""),
    "printed strictly upper": "a b c d\na - .1 .2 .3\nb - .4 .5\nc - .6\nd -\n",
    "numpy.savetxt": "# a,b,c,d\n" + BARE,
    "Stata": """(obs=74)

             |        a        b        c        d
-------------+------------------------------------
           a |   1.0000
           b |   0.1000   1.0000
           c |   0.2000*  0.4000   1.0000
           d |   0.3000   0.5000*  0.6000   1.0000
""",
    "Stata pwcorr, sig": """. pwcorr a b c d, sig
     |  a  b  c  d
   a |  1.0000
     |
   b |  0.1000  1.0000
     |  0.4000
   c |  0.2000  0.4000  1.0000
     |  0.0900  0.0004
   d |  0.3000  0.5000  0.6000  1.0000
     |  0.0100  0.0000  0.0000
""",
    "Stata in bands": """(obs=74)
     |  a  b
   a |  1.0000
   b |  0.1000  1.0000
   c |  0.2000  0.4000
   d |  0.3000  0.5000

     |  c  d
   c |  1.0000
   d |  0.6000  1.0000
""",
    "R print in bands": FRAME.iloc[:, :3].to_string() + "\n" + FRAME.iloc[:, 3:].to_string(),
    "superscripts": ",1,2,3,4\n1. a,-\n2. b,.10a,-\n3. c,.20b,.40a,-\n4. d,.30,.50,.600c,-\n",
    "Stata matrix list": "symmetric r(C)[4,4]\n  a b c d\na 1\nb .1 1\nc .2 .4 1\nd .3 .5 .6 1\n",
    "markdown": "| | a | b | c | d |\n|:--|---:|---|---|---|\n"
    + "".join(f"| {line.replace(',', ' | ')} |\n" for line in FULL.splitlines()[1:]),
    "LaTeX": "\\begin{tabular}{lrrrr}\n\\toprule\n"
    + FULL.replace(",", " & ").replace("\n", " \\\\\n")
    + "\\bottomrule\n\\end{tabular}\n",
    "SPSS": "Correlations\n,,a,b,c,d\n"
    + "".join(
        f"{name},Pearson Correlation,{line.replace('.6', '.600**')}\n"
        ",Sig. (2-tailed),.000,.012,,.3\n,N,50,50,50,50\n"
        for name, line in zip(NAMES, BARE.splitlines(), strict=True)
    )
    + "**. Correlation is significant at the 0.01 level (2-tailed).\n",
    "APA": "Variable,1,2,3,4\n1. a,\u2013\n2. b,.10,\u2013\n3. c,.20*,.40**,\u2013\n"
    "4. d,.30,.50,.60***,\u2013\n* p < .05\n",
    "APA with alphas": ",(1),(2),(3),(4)\n(1) a,(.81)\n(2) b,.1,(.9)\n(3) c,.2,.4,(.7)\n"
    "(4) d,.3,.5,.6,(.75)\n",
    "APA upper": "Measure,2,3,4\n1. a,.1,.2,.3\n2. b,,.4,.5\n3. c,,,.6\n4. d,,,\n",
    "numbers in their own column": ",,1,2,3,4\n1,a,1\n2,b,.1,1\n3,c,.2,.4,1\n4,d,.3,.5,.6,1\n",
}
UNLABELLED = {
    "clean": BARE,
    "spaces": BARE.replace(",", "   "),
    "spaces and decimal commas": BARE.replace(",", " ").replace(".", "0,"),
    "title with a year": "Correlations in 2024\n" + BARE.replace(",", " "),
    "title": "My matrix\n" + BARE,
    "pandas": pd.DataFrame(R).to_csv(),
    "pandas without the index": pd.DataFrame(R).to_csv(index=False),
    "pandas without the header": pd.DataFrame(R).to_csv(header=False),
    "pandas print": pd.DataFrame(R).to_string(),
    "NumPy print": str(R),
    "NumPy repr": repr(R),
    "R print": "     [,1] [,2] [,3] [,4]\n"
    + "".join(f"[{i},] {line}\n" for i, line in enumerate(BARE.replace(",", " ").splitlines(), 1)),
    "MATLAB": "R =\n\n" + BARE.replace(",", "    "),
    "Fortran": "\n".join(" ".join(f"{x:.3E}".replace("E", "D") for x in row) for row in R),
    "lower": "1\n.1 1\n.2 .4 1\n.3 .5 .6 1\n",
    "upper": "1 .1 .2 .3\n  1 .4 .5\n    1 .6\n      1\n",
    "strictly lower": ".1\n.2,.4\n.3,.5,.6\n",
    "strictly upper": ".1,.2,.3\n.4,.5\n.6\n",
    "strictly upper with margins": ",.1,.2,.3\n,,.4,.5\n,,,.6\n,,,\n",
    "lower with alphas": "(.8)\n.1,(.9)\n.2,.4,(.7)\n.3,.5,.6,(.6)\n",
}


@pytest.mark.parametrize("form", LABELLED)
def test_a_labelled_matrix(form, saved):
    target = read_target(corr=saved(LABELLED[form]))
    assert target.names == NAMES
    assert_array_equal(target.cov, R)


@pytest.mark.parametrize("form", UNLABELLED)
def test_a_bare_matrix(form, saved):
    target = read_target(corr=saved(UNLABELLED[form]))
    assert target.names == PLAIN
    assert_array_equal(target.cov, R)


@pytest.mark.parametrize(
    ("labels", "write"),
    [
        (("1", "2", "5", "10"), pd.DataFrame.to_csv),
        (("0.25", "0.5", "1", "2"), pd.DataFrame.to_csv),
        (("2021", "2019", "2020", "2018"), pd.DataFrame.to_string),
        (("007", "1Y", "NA", "PM2.5"), pd.DataFrame.to_csv),
        (("M", "SD", "N", "Total"), pd.DataFrame.to_csv),
        (("# of kids", "a, b", "c;d", 'e"f'), pd.DataFrame.to_csv),
        (("Équité", "€", "b", "ß"), pd.DataFrame.to_csv),
        (SPACED, pd.DataFrame.to_string),
        (("Item 1", "Item 2", "Item 3", "Item 4"), pd.DataFrame.to_string),
        (SPACED, lambda frame: frame.to_csv(sep=" ")),
    ],
)
def test_awkward_labels(labels, write, saved):
    target = read_target(cov=saved(write(pd.DataFrame(R, labels, labels))))
    assert target.names == labels
    assert_array_equal(target.cov, R)


def test_labels_that_r_has_mangled(saved):
    frame = pd.DataFrame(R, ["Non-life", "2Y", "c", "d"], ["Non.life", "X2Y", "c", "d"])
    assert read_target(cov=saved(frame.to_csv())).names == ("Non-life", "2Y", "c", "d")


STATISTICS = {
    "columns": "Variable,M,SD,1,2,3\n1. a,5,2\n2. b,-6,3,.1\n3. c,7,4,.2*,.4\n4. d,8,.5,.3,.5,.6\n",
    "columns last": ",a,b,c,d,Mean,S.D.,N\na,1,,,,5,2,9\nb,.1,1,,,-6,3,9\nc,.2,.4,1,,7,4,9\n"
    "d,.3,.5,.6,1,8,.5,9\n",
    "rows": FULL + "Mean,5,-6,7,8\nStd. Deviation,2,3,4,.5\nCronbach's alpha,.8,.8,.8,.8\n",
    "rows under a trimmed triangle": ",1,2,3,4\n1. a,-\n2. b,.1,-\n3. c,.2,.4,-\n4. d,.3,.5,.6,-\n"
    "M,5,\u22126,7,8\nSD,2,3,4,.5\n",
    "one column": ",M (SD),1,2,3\n1. a,5 (2)\n2. b,-6 (3),.1\n3. c,7 (4),.2,.4\n"
    "4. d,8 (0.5),.3,.5,.6\n",
    "SAS": "_TYPE_,_NAME_,a,b,c,d\nMEAN,,5,-6,7,8\nSTD,,2,3,4,.5\nN,,9,9,9,9\n"
    + "".join(f"CORR,{line}\n" for line in FULL.splitlines()[1:]),
    "pasted": "Table 2\nVariable M SD 1 2 3\n1. a 5.0 2.0\n2. b -6.0 3.0 .10\n"
    "3. c 7.0 4.0 .20** .40\n4. d 8.0 0.5 .30 .50 .60\nNote. N = 120. ** p < .01.\n",
    "intervals": 'Variable,M,SD,1,2,3\n1. a,5,2\n2. b,-6,3,.1\n,,,"[.0, .2]"\n3. c,7,4,.2,.4\n'
    ',,,"[.1, .3]","[.3, .5]"\n4. d,8,.5,.3,.5,.6\n,,,"[.2, .4]","[.4, .6]","[.5, .7]"\n',
}


@pytest.mark.parametrize("form", STATISTICS)
def test_a_papers_table_gives_means_and_sd(form, saved):
    path = saved(STATISTICS[form])
    target, sd = read_target(corr=path), np.array([2, 3, 4, 0.5])
    assert target.names == NAMES
    assert_array_equal(target.mean, [5, -6, 7, 8])
    assert_array_equal(target.cov, R * np.outer(sd, sd))
    with pytest.raises(InputError, match="Give it as corr"):
        read_target(cov=path)


@pytest.mark.parametrize("orient", ["columns", "index", "split", "records", "table"])
def test_json_as_pandas_writes_it(orient, saved):
    target = read_target(cov=saved(FRAME.to_json(orient=orient), "input.json"))
    assert target.names == NAMES
    assert_array_equal(target.cov, R)


def test_binary_and_compressed_files(saved, tmp_path):
    FRAME.to_parquet(tmp_path / "m.parquet")
    FRAME.to_excel(tmp_path / "m.xlsx", startrow=2, startcol=1)
    np.save(tmp_path / "m.npy", np.asfortranarray(R))
    saved(gzip.compress(FULL.encode()), "m.csv.gz")
    saved(json.dumps(R.tolist()), "m.json")
    for path in tmp_path.iterdir():
        target = read_target(cov=path)
        assert target.names == (PLAIN if path.suffix in (".npy", ".json") else NAMES)
        assert_array_equal(target.cov, R)


def test_a_url_is_read_through_fsspec():
    import fsspec

    fsspec.filesystem("memory").pipe("/reader/cov.csv", FULL.encode())
    assert_array_equal(read_target(cov="memory://reader/cov.csv").cov, R)


def test_one_sheet_of_several_must_be_named(tmp_path):
    path = tmp_path / "book.xlsx"
    with pd.ExcelWriter(path) as book:
        FRAME.to_excel(book, sheet_name="Base")
        (4 * FRAME).to_excel(book, sheet_name="Stress #2")
    assert_array_equal(read_target(cov=f"{path}#Stress #2").cov, 4 * R)
    with pytest.raises(InputError, match="several sheets: Base, Stress #2"):
        read_target(cov=path)
    with pytest.raises(InputError, match="Did you mean 'Base'"):
        read_target(cov=f"{path}#Bose")


def test_a_sheet_with_merged_titles_and_groups(tmp_path):
    book = openpyxl.Workbook()
    top = [
        ["Correlations in 2024"],
        [],
        [None, None, "Rates", None, "Shares"],
        [None, None, *NAMES],
    ]
    groups = ["Rates", None, "Shares", None]
    for row in [*top, *([g, n, *r] for g, n, r in zip(groups, NAMES, R.tolist(), strict=True))]:
        book.active.append(row)
    for cells in ("A1:F1", "C3:D3", "E3:F3", "A5:A6", "A7:A8"):
        book.active.merge_cells(cells)
    book.save(tmp_path / "book.xlsx")
    target = read_target(corr=tmp_path / "book.xlsx")
    assert target.names == NAMES
    assert_array_equal(target.cov, R)


def test_formulas_that_were_never_calculated_are_not_a_triangle(tmp_path):
    book = openpyxl.Workbook()
    for row in ([1.5, "=A2"], [0.5, "=1+1"]):
        book.active.append(row)
    book.save(tmp_path / "book.xlsx")
    with pytest.raises(InputError, match="cell B1 was never calculated"):
        read_target(cov=tmp_path / "book.xlsx")


@pytest.mark.parametrize(
    "value",
    [
        R.tolist(),
        scipy.sparse.csr_array(R),
        "1,.1,.2,.3; .1,1,.4,.5; .2,.4,1,.6; .3,.5,.6,1",
        "[1 .1 .2 .3; .1 1 .4 .5; .2 .4 1 .6; .3 .5 .6 1]",
        json.dumps(R.tolist()),
        [[1], [0.1, 1], [0.2, 0.4, 1], [0.3, 0.5, 0.6, 1]],
        FRAME.where(np.tri(4) > 0),
        FRAME.reset_index(),
        FRAME.to_dict(),
        FRAME.iloc[:, ::-1],
        xr.DataArray(R, {"i": list(NAMES), "j": list(NAMES)}, ("i", "j")),
    ],
    ids=lambda value: type(value).__name__,
)
def test_a_matrix_in_memory(value):
    assert_array_equal(read_target(cov=value).cov, R)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "is empty"),
        ("just words\nand more", "holds no numbers"),
        (b"\0\1\2\3\0\0\7\0\0\0\0\0", "is not text"),
        (FULL.replace(".4,.5", "oops,.5"), r"row 3, column 4 \('b', 'c'\): 'oops' is not a number"),
        (FULL.replace(".4,.5", ",.5"), "row 3, column 4.*empty"),
        (FULL.replace(".4,.5", "1e999,.5"), "row 3, column 4.*not a finite number"),
        (BARE.replace("1,", "#REF!,", 1), "row 1, column 1: '#REF!'"),
        (BARE.replace("1,", ",", 1), "row 1, column 1"),
        (BARE.replace(".1,1,.4,.5", ".1,1,.4"), "row 2"),
        (BARE.replace(".1,1,.4,.5", ".1,1,.4,.5,.7"), "row 2 has 5 values and most have 4"),
        (BARE.replace(".", "0,"), "decimal commas"),
        (FULL.replace("\nb,", "\nbee,"), "lacks 'bee', and has 'b'"),
        (FULL.replace("b", "a"), "'a' is used twice"),
        ("1.500;2.250\n2.250;9.125\n", "row 1, column 1: '1.500' may have a decimal mark"),
        ("1,500\t2,250\n2,250\t9,125\n", "may have a decimal mark"),
        ("   1.0e+03 *\n\n  1.5 0.2\n  0.2 3.0\n", "writematrix"),
        ("1,2\n3,4\n5,6\n7,8\n9,1\n", "table of data as like"),
        (FULL + "\n" + FULL, "holds 2 tables"),
        ("1,0.5\n0.5\n", "row 2, column 2"),
    ],
)
def test_a_doubtful_matrix_is_refused_with_its_file_and_cause(content, cause, saved):
    with pytest.raises(InputError, match=cause) as caught:
        read_target(cov=saved(content))
    assert "input.csv" in str(caught.value)


@pytest.mark.parametrize(
    ("value", "cause"),
    [
        ([[2, 0], [0, 1]], "the diagonal holds 2"),
        (",a,b\na,.8\nb,.1,.9\n", "the diagonal holds .8"),
        (",M,SD,1,2\n1. a,1,.5,.25\n2. b,1,.8,.1,.64\n", "the diagonal holds .25"),
        ("1\n.1,1\n.2,.3,.9\n", "may or may not be the diagonal"),
        ([[1, np.nan], [0.5, 1]], r"at \(0, 1\)"),
        ([[np.nan, 0.5], [0.5, 1]], r"at \(0, 0\)"),
        (np.ma.masked_equal([[1, 9], [9, 1]], 9), "not a finite number"),
        (np.eye(2) * 1j, "real numbers"),
        (np.zeros((2, 2, 2)), "has shape"),
        ([], "has shape"),
        (True, "real numbers"),
        (object(), "real numbers"),
        ("1 0,5; 0,5 1", "commas inside"),
        (1.5, "between -1 and 1"),
        ("no-such-file.csv", "There is no file no-such-file.csv"),
        (".", "is a folder"),
        ("old.xlsb", "Save it as CSV"),
    ],
)
def test_doubtful_correlations_are_refused(value, cause):
    with pytest.raises(InputError, match=cause):
        read_target(corr=value)


def test_a_pickle_in_an_npy_file_is_never_loaded(tmp_path):
    np.save(tmp_path / "m.npy", np.array([[1, None]], object))
    with pytest.raises(InputError, match="type object"):
        read_target(cov=tmp_path / "m.npy")


def test_files_past_the_limits_are_refused_unread(saved, tmp_path):
    with (path := tmp_path / "huge.csv").open("wb") as stream:
        stream.write(b"1,2\n" * 2000)
        stream.truncate(MAX_TEXT_BYTES + 1)
    with pytest.raises(InputError, match="more than 650 MB"):
        read_target(cov=path)
    with (path := tmp_path / "huge.npy").open("wb") as stream:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
        np.lib.format.write_array_header_1_0(stream, header)
    with pytest.raises(InputError, match="larger than the limit"):
        read_target(cov=path)
    with pytest.raises(InputError, match="limit"):
        read_target(cov=saved(("1," * 6000 + "\n") * 20))


VALUES = [1200.5, -0.25, 3, 0.125]
SERIES = pd.Series(VALUES, NAMES)


@pytest.mark.parametrize(
    ("content", "labels"),
    [
        ("1200.5,-0.25,3,0.125", None),
        ("1200.5\n\u22120.25\n3\n12.5%\n", None),
        ("1.200,5;-0,25;3;0,125\n", None),
        ("1200,5\n-0,25\n3\n0,125\n", None),
        ('"1,200.50",(0.25),$3,.125', None),
        ("mean\n1200.5\n-0.25\n3\n0.125\n", None),
        ("Expected returns 2024\n1200.5\n-0.25\n3\n0.125\n", None),
        (pd.DataFrame({"Expected return": SERIES, "Volatility": 1}).to_csv(), NAMES),
        (SERIES.to_csv(header=False, sep=" ", decimal=","), NAMES),
        ("mean,1200.5,-0.25,3,0.125\n", None),
        ("[1] 1200.500 -0.250 3.000 0.125\n", None),
        ('"x"\n"1" 1200.5\n"2" -0.25\n"3" 3\n"4" 0.125\n', ("1", "2", "3", "4")),
        (pd.Series(VALUES).to_csv(), ("0", "1", "2", "3")),
        (pd.Series(VALUES).to_csv(index=False), "doubtful"),
        (SERIES.to_csv(), NAMES),
        (SERIES.rename_axis("ticker").to_csv(), NAMES),
        (SERIES.to_csv(header=False), NAMES),
        (SERIES.rename("2024").rename_axis("name").to_csv(), NAMES),
        (repr(SERIES), NAMES),
        (SERIES.to_frame("mean").T.to_csv(), NAMES),
        (SERIES.to_frame().T.to_csv(index=False), NAMES),
        (SERIES.to_frame().T.to_string(index=False), NAMES),
        (SERIES.to_csv() + "Total,1203.375\n", NAMES),
        ("mean,name\n1200.5,a\n-0.25,b\n3,c\n0.125,d\n", NAMES),
        (pd.DataFrame({"SD": 1, "Mean": SERIES}).to_csv(), NAMES),
        ('"","a","b","c","d"\n"1",1200.5,-0.25,3,0.125\n', NAMES),
        (pd.DataFrame([VALUES] * 2, columns=NAMES).describe().to_csv(), NAMES),
        ("tenor,mean\n1,1200.5\n2,-0.25\n5,3\n10,0.125\n", ("1", "2", "5", "10")),
        (",mean\n2,1200.5\n1,-0.25\n5,3\n10,0.125\n", ("2", "1", "5", "10")),
    ],
)
def test_a_vector(content, labels, saved):
    if labels == "doubtful":  # The heading 0 is one more value, and the size gives it away.
        with pytest.raises(InputError, match="has 5 variables"):
            read_target(mean=saved(content), cov=R)
        return
    vector = read_vector("mean", saved(content))
    assert vector.labels == labels
    assert_array_equal(vector.values, VALUES)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("NaN\n1\n2\n", "row 1, column 1"),
        ("#DIV/0!\n1\n2\n", "row 1, column 1"),
        ("1\n2\nabc\n", "row 3, column 1"),
        ("name,mean\na,\nb,1\nc,2\n", "row 2, column 2"),
        ("name,mean\na,about 3\nb,1\nc,2\n", "row 2, column 2"),
        ("name,mean\na,tbd\nb,1\nc,2\n", "row 2, column 2"),
        ("a,1\nb,2\nc,\n", "row 3, column 2"),
        ("a,b,c\ninf,1,2\n", "row 2, column 1"),
        ("a,1.5 (0.2)\nb,2 (0.3)\n", "each number alone in its cell"),
        ("1.5 oops 3 4\n", "'oops'"),
        ("1,5\n2,25\n3,75\n", "decimal commas"),
        ("name,sd\na,1\nb,2\n", "headed 'sd', but was given as mean"),
    ],
)
def test_a_spoilt_vector_is_never_just_shorter(content, cause, saved):
    with pytest.raises(InputError, match=cause):
        read_vector("mean", saved(content))


@pytest.mark.parametrize(
    "content", ["1\n\n2\n3\n", "mean\n\n1\n2\n3\n", "1,2,,3", "z,\na,1\nb,2\nc,3\n"]
)
def test_a_gap_in_a_vector_needs_the_size_from_elsewhere(content, saved):
    path = saved(content)
    with pytest.raises(InputError, match=r"has no value.*k=3"):
        read_target(mean=path)
    for size in ({"k": 3}, {"cov": np.eye(3)}):
        assert_array_equal(read_target(mean=path, **size).mean, [1, 2, 3])


def test_a_general_matrix_keeps_its_rows_and_aligns_its_columns(saved):
    matrix = read_matrix("around", saved("from,down,up\nup,10%,90%\ndown,100%,0%\n"))
    assert matrix.rows == matrix.columns == ("up", "down")
    assert_array_equal(matrix.values, [[0.9, 0.1], [0, 1]])
    assert_array_equal(read_matrix("around", saved("0,1\n.5,.5\n")).values, [[0, 1], [0.5, 0.5]])


def test_what_was_left_out_is_noted(saved, caplog):
    with caplog.at_level(logging.INFO, "rvdask"):
        read_target(corr=saved(LABELLED["titles and notes"]))
    assert "'Source: us', 'Note. N = 516'" in caplog.text


def test_a_matrix_file_is_read_without_pandas(saved):
    script = (
        "import sys, rvdask; rvdask.read_target(cov=sys.argv[1], mean='1,2,3,4');"
        "assert not {'pandas', 'scipy', 'fsspec', 'openpyxl'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script, saved(FULL)], check=True)
