"""Tables of data, in pieces and as ``like``."""

import gzip
import logging
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import product

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from saving import save

import rvdask
from rvdask import InputError, read_target
from rvdask.files.formats import common
from rvdask.files.tables import plain, table_pieces
from rvdask.files.tables.columns import numeric_columns, variable_values
from rvdask.options.reading import Reading

X = np.random.default_rng(1).normal([0, 2000, 0], [1e-3, 500, 1], (30, 3))
NAMES = ("a", "b", "c")
FRAME = pd.DataFrame(X, columns=NAMES)
DATED = FRAME.set_index(pd.date_range("2024-01-01", periods=len(X), name="date"))
CSV = FRAME.to_csv(index=False)


@pytest.fixture
def saved(tmp_path):
    return partial(save, tmp_path)


@pytest.fixture
def small_pieces(monkeypatch):
    monkeypatch.setattr(common, "SAMPLE_ROWS", 100)
    monkeypatch.setattr(common, "PIECE_CELLS", 1)


def read(path, columns=None, dropna=False):
    pieces = list(table_pieces(path))
    names, done, values = numeric_columns(pieces[0], Reading(columns=columns)), 0, []
    for piece in pieces:
        values.append(variable_values(piece, names, done, dropna))
        done += len(piece)
    rows = np.vstack(values)
    return names, rows[np.isfinite(rows).all(axis=1)] if dropna else rows


def under(*rows):
    return DATED.set_axis(pd.MultiIndex.from_arrays(rows, names=["Price", "Ticker"]), axis=1)


FORMS = {
    "clean": CSV,
    "index": FRAME.to_csv(),
    "index of floats": FRAME.set_index(np.linspace(0, 1, 30)).to_csv(),
    "index saved twice": FRAME.reset_index(names="Unnamed: 0").to_csv(),
    "dates": DATED.to_csv(),
    "compact dates": DATED.rename_axis("day").to_csv(date_format="%Y%m%d"),
    "months": FRAME.assign(Month=[202001 + i % 12 for i in range(30)]).to_csv(index=False),
    "months under any name": FRAME.assign(
        t=[202001 + i // 12 * 100 + i % 12 for i in range(30)]
    ).to_csv(index=False),
    "a dash under the corner": FRAME.set_index(X[:, 0]).to_csv().replace("\n", "\n-,,,\n", 1),
    "ids and text": FRAME.assign(customer_id=range(500, 530), zone="007", note="a, b").to_csv(),
    "european": DATED.to_csv(sep=";", decimal=",", date_format="%d.%m.%Y").encode("utf-8-sig"),
    "windows": FRAME.assign(city="Zürich").to_csv(lineterminator="\r\n").encode(),
    "tabs": FRAME.to_csv(sep="\t"),
    "unicode minus": CSV.replace("-", "\u2212"),
    "thousands": FRAME.map("{:,}".format).to_csv(index=False),
    "R write.table": '"a" "b" "c"\n' + FRAME.rename(str).to_csv(sep=" ", header=False, quoting=2),
    "printed": DATED.rename_axis(None).to_string(float_format=lambda x: repr(float(x))),
    "titles": "Returns\nRows,30\n\n# exported\n" + CSV + "\nSource: our own figures\n",
    "groups": "Risk,,Other\n" + CSV,
    "units": CSV.replace("\n", "\n[m],kg,-\n", 1),
    "comments": CSV.replace("\n", "\n# checked, twice\n\n", 3),
    "totals": DATED.to_csv() + "Total,1.5,2.5,3.5\nMean,1,2,3\n",
    "margins": "".join(f",,{line},\n" for line in CSV.splitlines()) + ",,,,,\n",
    "R write.table, shuffled": '"a" "b" "c"\n'
    + FRAME.set_axis(map(str, range(30, 0, -1))).to_csv(sep=" ", header=False, quoting=2),
    "yfinance, one field": under(["Close"] * 3, NAMES).to_csv(),
    "yfinance, one ticker": under(NAMES, ["AAPL"] * 3).to_csv(),
    "Bloomberg": "Start Date,1/1/2024\nEnd Date,1/30/2024\n\n,a,b,c\n,Last,Last,Last\n"
    "Dates,PX_LAST,PX_LAST,PX_LAST\n" + DATED.to_csv(header=False),
    "a survey's questions": CSV.replace("\n", "\nHow far?,How big?,How old?\n", 1),
    "numpy.savetxt": "# " + CSV,
}


@pytest.mark.parametrize("form", FORMS)
def test_a_table_is_read_to_the_last_bit(form, saved):
    names, values = read(saved(FORMS[form]))
    assert names == NAMES
    assert_array_equal(values, X)


@pytest.mark.parametrize(
    ("content", "names"),
    [
        (FRAME.to_csv(header=False, index=False), ("x0", "x1", "x2")),
        (FRAME.to_csv(header=False, index=False, sep=" "), ("x0", "x1", "x2")),
        (FRAME.to_csv(header=False), ("x1", "x2", "x3")),
        (under(["Close", "Close", "Open"], list("ABA")).to_csv(), ("Close A", "Close B", "Open A")),
        (FRAME.set_axis([2019, 2020, 2021], axis=1).to_csv(index=False), ("2019", "2020", "2021")),
        (pd.DataFrame(X).to_csv(), ("0", "1", "2")),
        (pd.DataFrame(X).to_csv(index=False), ("0", "1", "2")),
        (DATED.set_axis([0.5, 2, 10], axis=1).to_csv(), ("0.5", "2.0", "10.0")),
    ],
)
def test_a_header_of_numbers_of_two_rows_or_none(content, names, saved):
    found, values = read(saved(content))
    assert found == names
    assert_array_equal(values, X)


def test_other_formats(saved, tmp_path):
    DATED.to_parquet(tmp_path / "t.parquet")
    DATED.to_excel(tmp_path / "t.xlsx", startrow=2)
    np.save(tmp_path / "c.npy", X)
    np.save(tmp_path / "f.npy", np.asfortranarray(X))
    saved(gzip.compress(CSV.encode()), "t.csv.gz")
    saved(FRAME.to_json(orient="records", lines=True, double_precision=15), "t.jsonl")
    saved(FRAME.to_json(double_precision=15), "t.json")
    for path in tmp_path.iterdir():
        # pandas itself writes only 15 or 16 digits to JSON and xlsx.
        assert_allclose(read(path)[1], X, rtol=1e-15, atol=1e-15, err_msg=path.name)


def test_pieces_agree_on_their_types_and_keep_text(saved, small_pieces):
    rows = [f"{i:05},NA,{i if i < 1500 else i + 0.5},2024-01-01\n" for i in range(2000)]
    rows[0] = rows[0].replace("NA", "DE")
    rows[1900] = "00é00,x,1,2024-01-01\n"
    pieces = list(table_pieces(saved(("code,land,x,day\n" + "".join(rows)).encode())))
    assert len(pieces) > 10
    assert all(piece.dtypes.equals(pieces[0].dtypes) for piece in pieces)
    whole = pd.concat(pieces)
    assert list(whole.index) == list(range(2000))
    assert list(whole.loc[7]) == ["00007", "NA", 7.0, "2024-01-01"]
    assert whole.loc[1900, "code"] == "00é00"


def test_parquet_keeps_its_index_and_its_types(tmp_path, small_pieces):
    frame = pd.DataFrame({"x": np.arange(250.0), "count": [1] * 249 + [None]}, dtype=object)
    frame = frame.astype({"x": float})
    for index in (pd.RangeIndex(100, 600, 2), pd.date_range("2024", periods=250, name="date")):
        frame.set_index(index).to_parquet(tmp_path / "t.parquet")
        pieces = list(table_pieces(tmp_path / "t.parquet"))
        assert list(pd.concat(pieces).index) == list(index)
        assert {piece["count"].dtype.kind for piece in pieces} == {"i"}


@pytest.mark.parametrize("cell", ["oops", "", "NaN", "inf", "#DIV/0!", "1_0"])
@pytest.mark.parametrize("row", [0, 1500])
def test_one_bad_cell_is_named_unless_its_row_is_dropped(cell, row, saved, small_pieces):
    rows = [f"{i}.5,{i}.25\n" for i in range(2000)]
    rows[row] = f"7.5,{cell}\n"
    path = saved("a,b\n" + "".join(rows))
    with pytest.raises(InputError, match=rf"input.csv: data row {row + 1} .*column 'b'.*dropna"):
        read(path)
    assert_array_equal(read(path, dropna=True)[1][:, 0], np.delete(np.arange(2000), row) + 0.5)


@pytest.mark.parametrize(
    ("row", "extra"),
    # pandas 2 does not count the cells of a piece's first row, so there a gap would hide the 9.
    [*product([5, 1100, 1150], [",9", ",9,9,9"]), (5, ",,9"), (1150, ",,9")],
)
def test_a_row_with_a_cell_too_many_is_refused(row, extra, saved, small_pieces):
    rows = ["1.5,2.5\n"] * 1300
    rows[row] = f"1.5,2.5{extra}\n"
    with pytest.raises(InputError, match=r"input\.csv"):
        read(saved("a,b\n" + "".join(rows)))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("a,b\n", "no rows"),
        ("a,b\nx,y\nz,w\n", "no column of numbers"),
        ("a,a\n1.5,2\n3,4\n", "'a' is used twice"),
        ("a,b\n1.5,2\n", "too few"),
        ("a\n1.5\nNaN\n2.5\n", "data row 2"),
        ("x\n1,5\n2,25\n3,75\n", "decimal commas"),
        ("a,b\n1,5,2,25\n3,5,4,75\n", "decimal comma"),
        (",a,b\na,1,0.5\nb,0.5,1\n", "it is a matrix"),
        ("x y\nMazda RX4 1.5 2.5\nValiant 2.5 3.5\nFiat 128 0.5 1.5\n", "hold spaces"),
        ("a;b\n1.250;2\n3.500;4\n", "may have a decimal mark"),
        ("1,5,10\n" + "0.5,0.25,0.75\n" * 5, "may be a header or data"),
        ('a,b\n1.5,"2\n3,4\n', "input.csv"),
    ],
)
def test_a_doubtful_table_is_refused(content, cause, saved):
    with pytest.raises(InputError, match=cause):
        read_target(like=saved(content))


def test_dropna_does_not_run_two_tables_together(saved):
    with pytest.raises(InputError, match="holds 2 tables"):
        read_target(like=saved(DATED.to_csv() + "\nAnnual\n" + DATED.to_csv()), dropna=True)


def test_a_sheet_with_merged_titles(tmp_path):
    frame = under(["Close", "Close", "Open"], list("ABA"))
    with pd.ExcelWriter(tmp_path / "t.xlsx", engine="openpyxl") as book:
        frame.to_excel(book, sheet_name="Prices", startrow=2)
        book.sheets["Prices"]["A1"] = "Prices in 2024"
        book.sheets["Prices"].merge_cells("A1:D1")
    names, values = read(tmp_path / "t.xlsx")
    assert names == ("Close A", "Close B", "Open A")
    assert_allclose(values, X, rtol=1e-15)


def test_what_is_left_out_is_named(saved, caplog):
    path = saved(DATED.assign(id=range(30), kind="x", spare=None).to_csv())
    with caplog.at_level(logging.INFO, "rvdask"):
        assert read_target(like=path).names == NAMES
    for phrase in ("date column 'date'", "id column 'id'", "text column 'kind'", "'spare'"):
        assert phrase in caplog.text
    assert read_target(like=path, columns="c,id").mean[1] == 14.5
    with pytest.raises(InputError, match="Did you mean 'kind'"):
        read_target(like=path, columns="kinds")


@pytest.mark.parametrize(
    ("table", "names"),
    [
        (X, ("x0", "x1", "x2")),
        (X.tolist(), ("x0", "x1", "x2")),
        (da.from_array(X, 7), ("x0", "x1", "x2")),
        (pd.DataFrame(X, columns=[5, 3, 9]), ("5", "3", "9")),
        (DATED.reset_index(), NAMES),
        (FRAME.astype(object), NAMES),
        (FRAME.astype("Float64"), NAMES),
        (FRAME.to_dict("list"), NAMES),
        (xr.DataArray(DATED), NAMES),
        (DATED.to_xarray(), NAMES),
    ],
    ids=lambda value: type(value).__name__,
)
@pytest.mark.parametrize("ddof", [0, 1])
def test_like_data_in_memory(table, names, ddof):
    target = read_target(like=table, ddof=ddof)
    assert target.names == names
    assert_allclose(target.mean, X.mean(axis=0), rtol=1e-13)
    assert_allclose(target.cov, np.cov(X.T, ddof=ddof), rtol=1e-13)


LONG = np.random.default_rng(2).normal([0, 2000], [1e-3, 500], (1500, 2))


def long_lines(separator=",", decimal="."):
    """The lines of a table that takes many blocks, if the pieces are small."""
    frame = pd.DataFrame(LONG, columns=["a", "b"]).assign(tag=["007", "NA", "é"] * 500)
    return frame.to_csv(index=False, sep=separator, decimal=decimal).splitlines()


@pytest.mark.usefixtures("small_pieces")
@pytest.mark.parametrize("style", [(",", "."), (";", ",")])
@pytest.mark.parametrize("line", ["", "# checked", "{a}{s}{b}", '{a}{s}"{b}"{s}"two\nlines"'])
def test_a_long_table_is_read_exactly_whatever_interrupts_its_plain_lines(saved, style, line):
    lines, (separator, decimal) = long_lines(*style), style
    lines.insert(1201, line.format(a=f"1{decimal}5", b=f"2{decimal}5", s=separator))
    table = pd.concat(table_pieces(saved("\n".join([*lines, "Source: made up"]))))
    has_row = line.startswith("{a}")
    assert_array_equal(table[["a", "b"]], np.insert(LONG, 1200, [1.5, 2.5], 0) if has_row else LONG)
    assert list(table["tag"].drop([1200] if has_row else [])) == ["007", "NA", "é"] * 500


@pytest.mark.usefixtures("small_pieces")
@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("1,,x", "row 1201.*'b'.*no value"),
        ("nan,nan,", "row 1201.*'a'.*no value"),
        ("1,oops,x", "row 1201.*'b'.*oops"),
        ("1,2,x,3", "row 1201 holds '3' under no heading"),
        ("1,2,x,3,4", "line 1201"),
    ],
)
def test_a_fault_far_into_a_long_table_is_named_with_its_place(saved, line, message):
    lines = long_lines()
    lines.insert(1201, line)
    with pytest.raises(InputError, match=message):
        rvdask.moments(saved("\n".join(lines)))


def test_memory_does_not_grow_with_the_rows(saved, monkeypatch):
    """The bound has room for all that can be in flight at once, however the threads take turns."""
    monkeypatch.setattr(common, "PIECE_CELLS", 2**15)
    monkeypatch.setattr("rvdask.sample.spool.MEMORY_CELLS", 2**15)
    rows, lines = 2_000_000, "1.5,2.25\n3.5,1.25\n"
    read_target(like=saved("a,b\n" + lines * 20_000))  # Imports all that the job needs.
    path = saved("a,b\n" + lines * (rows // 2))
    tracemalloc.start()
    read_target(like=path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.25 * (rows * 2 * 8)


@pytest.mark.parametrize("options", [{"workers": 1}, {"scheduler": "synchronous"}])
def test_text_is_parsed_on_no_more_threads_than_there_are_workers(saved, monkeypatch, options):
    sizes = []

    def pool(size, name):
        sizes.append(size)
        return ThreadPoolExecutor(size, name)

    monkeypatch.setattr(plain, "ThreadPoolExecutor", pool)
    found = rvdask.moments(saved("\n".join(long_lines())), **options)
    assert_allclose(found.cov, np.cov(LONG.T), rtol=1e-12)
    assert sizes == [1]


def test_columns_that_are_not_variables_keep_their_text(saved, tmp_path):
    others = {"g": ["1.10", "1.1"] * 15, "code": ["1E5", "2", "+3"] * 10, "year": ["2016"] * 30}
    path, out = saved(FRAME.assign(**others).to_csv(index=False)), tmp_path / "out.csv"
    rvdask.correct(path, columns="a,b", by="g", mean=0, out=out)
    assert pd.read_csv(out, dtype=str)[list(others)].to_dict("list") == others
    assert_allclose(
        pd.read_csv(out)["a"].to_numpy().reshape(-1, 2).mean(axis=0), 0, atol=1e-15, rtol=0
    )
    rvdask.correct(path, columns="a,code", keep="code", corr=0.5, out=out, overwrite=True)
    assert pd.read_csv(out, dtype=str)["code"].tolist() == others["code"]
