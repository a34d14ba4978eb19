"""The columns that `correct` only carries along come back as they went in."""

import datetime
import decimal
import json
import uuid

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xarray as xr
from pandas.testing import assert_frame_equal
from saving import save

import rvdask
from rvdask.files.formats import common
from rvdask.files.store.column_types import ColumnType

N = 12
X = dict(zip("xy", np.random.default_rng(1).normal(size=(2, N)), strict=True))
TEXTS = [" left", "right ", "two\nlines", "windows\r\nlines", "tab\t", "no\xa0break"] * 2
CARRIED = {
    "large": pa.array([2**60 + i for i in range(N - 1)] + [None], pa.uint64()),
    "small": pa.array([None, *range(N - 1)], pa.int8()),
    "flag": pa.array([True, False] * 5 + [None, True]),
    "text": pa.array([*TEXTS[:-1], None]),
    "day": pa.array([datetime.date(2024, 1, 1 + i) for i in range(N - 1)] + [None]),
    "grade": pa.array(pd.Categorical(["low", None, "high"] * 4, ["low", "mid", "high"], True)),
    "when": pa.array(pd.date_range("2024-03-30", periods=N, freq="6h", tz="Europe/Sofia")),
    "old": pa.array([datetime.datetime(1850, 1, 1), None] * 6, pa.timestamp("ms", "Europe/Sofia")),
    "until": pa.array([None, datetime.datetime(2024, 1, 1)] * 5 + [datetime.datetime.max] * 2),
    "clock": pa.array([5, None, 86_399 * 10**9] * 4, pa.time64("ns")),
    "blank": pa.array(["", None, "\0"] * 4, pa.large_string()),
    "late": pa.array([None] * 10 + [7, 8], pa.int16()),
    "nothing": pa.nulls(N),
    "money": pa.array([decimal.Decimal("1234567890123456789.10"), None] * 6, pa.decimal128(30, 2)),
}
CODED = {
    "key": pa.array([bytes([200 + i] * 16) for i in range(N)], pa.binary(16)),
    "uuid": pa.array([uuid.UUID(int=i).bytes for i in range(N)], pa.uuid()),
    "blob": pa.array([b"", None, b"\xff\0"] * 4),
    "tags": pa.array([["a", None], [], None] * 4),
    "point": pa.array([[0.1, float("inf")], [2, 3], [1e-300, 0]] * 4, pa.list_(pa.float32(), 2)),
    "pairs": pa.array([[("a", 2**64 - 1)], None, []] * 4, pa.map_(pa.string(), pa.uint64())),
    "record": pa.array([{"id": b"\xfe", "waits": [datetime.timedelta(1)]}, None, {}] * 4),
}


@pytest.fixture
def small_pieces(monkeypatch):
    monkeypatch.setattr(common, "SAMPLE_ROWS", 5)
    monkeypatch.setattr(common, "PIECE_CELLS", 1)


@pytest.mark.parametrize("through_store", [False, True])
def test_parquet_types(through_store, small_pieces, cli):
    pq.write_table(pa.table(X | CARRIED | CODED), "in.parquet")
    given = pq.read_table("in.parquet")
    options = {"columns": "x,y", "corr": 0.5, "chunk_rows": 5}
    rvdask.correct("in.parquet", **options, out="s.zarr" if through_store else "out.parquet")
    if through_store:
        assert xr.open_zarr("s.zarr")["large"].values[3] == str(2**60 + 3)
        assert cli("export", "s.zarr", "out.parquet").code == 0
    found = pq.read_table("out.parquet")
    for name in CARRIED | CODED:
        assert found[name].equals(given[name]), name
    assert found["grade"].to_pandas().dtype == given["grade"].to_pandas().dtype


@pytest.mark.parametrize("suffix", [".csv", ".xlsx"])
@pytest.mark.parametrize("name", ["key", "tags", "record"])
def test_a_type_that_a_format_cannot_hold_is_refused(name, suffix, tmp_path):
    with pytest.raises(rvdask.InputError, match=f"'{name}' is of type .* {suffix} file cannot"):
        rvdask.correct(pa.table(X | {name: CODED[name]}), corr=0.5, out=tmp_path / f"out{suffix}")
    assert not list(tmp_path.iterdir())


def test_decimals_keep_their_digits_in_csv_and_xlsx(cli):
    prices = [decimal.Decimal("19.90"), decimal.Decimal("1234567890123456789.10")] * 6
    for out in ("out.csv", "out.xlsx"):
        rvdask.correct(pa.table(X | {"price": prices}), columns="x,y", corr=0.5, out=out)
    assert list(pd.read_csv("out.csv", dtype=str)["price"]) == list(map(str, prices))
    cells = openpyxl.load_workbook("out.xlsx").active["C"]
    assert [cell.value for cell in cells[1:3]] == [19.9, "1234567890123456789.10"]


@pytest.mark.parametrize("through_store", [False, True])
def test_a_sheet_s_dates_times_and_booleans(through_store, cli):
    carried = {
        "day": [datetime.datetime(2024, 1, 31), None, datetime.datetime(9999, 12, 31)] * 4,
        "start": [datetime.datetime(2024, 1, 1 + i, 9, 30) for i in range(N)],
        "clock": [datetime.time(9, i) for i in range(N)],
        "took": [datetime.timedelta(hours=20 + i) for i in range(N)],
        "paid": [True, False] * 6,
        "seen": [True, None, False] * 4,
        "code": ["007", "1E5", "1.10"] * 4,
    }
    book = openpyxl.Workbook()
    for row in [[*X, *carried], *zip(*X.values(), *carried.values(), strict=True)]:
        book.active.append(row)
    book.save("in.xlsx")
    rvdask.correct(
        "in.xlsx", columns="x,y", corr=0.5, out="s.zarr" if through_store else "out.xlsx"
    )
    if through_store:
        rvdask.export("s.zarr", "out.xlsx")
    found = list(zip(*openpyxl.load_workbook("out.xlsx").active.values, strict=True))[2:]
    assert repr({name: cells for name, *cells in found}) == repr(carried)


def test_text_that_is_too_long_for_a_cell_is_refused(tmp_path):
    frame = pd.DataFrame(X | {"essay": ["a" * 32_768] * N})
    with pytest.raises(rvdask.InputError, match="32,768 characters"):
        rvdask.correct(frame, corr=0.5, out=tmp_path / "out.xlsx")


def test_parts_whose_types_differ_get_one_that_holds_them_all(tmp_path):
    early = {"size": pa.array([1] * N, pa.int8()), "raw": ["ab"] * N, "note": pa.nulls(N)}
    late = {"size": [2**40] * N, "raw": [b"\xff"] * N, "note": [[1]] * N}
    (folder := tmp_path / "parts").mkdir()
    for name, part in {"0": early, "1": late}.items():
        pq.write_table(pa.table(X | part), folder / f"{name}.parquet")
    rvdask.correct(folder, columns="x,y", corr=0.5, out=tmp_path / "out.parquet")
    found = pq.read_table(tmp_path / "out.parquet").select(list(late)).take([0, N]).to_pydict()
    assert found == {"size": [1, 2**40], "raw": [b"ab", b"\xff"], "note": [None, [1]]}


def test_an_index_of_periods_is_written_as_people_read_it(cli):
    frame = pd.DataFrame(X, pd.period_range("2024-01", periods=N, freq="M", name="month"))
    frame.to_parquet("in.parquet")
    for given in (frame, "in.parquet"):
        rvdask.correct(given, corr=0.5, out="out.csv", overwrite=True)
        assert list(pd.read_csv("out.csv")["month"]) == [f"2024-{i + 1:02}" for i in range(N)]


def test_a_type_that_parquet_cannot_hold_is_refused(tmp_path):
    with pytest.raises(rvdask.InputError, match=r"Parquet cannot hold .* 'settings'"):
        rvdask.correct(pa.table(X | {"settings": [{}] * N}), corr=0.5, out=tmp_path / "out.parquet")


def test_a_column_of_mixed_kinds_is_text(tmp_path):
    mixed = [datetime.date(2024, 1, 1), datetime.datetime(2024, 1, 1, 9, 30), 3] * 4
    frame = pd.DataFrame(X | {"mixed": pd.Series(mixed, dtype=object)})
    rvdask.correct(frame, columns="x,y", corr=0.5, out=tmp_path / "out.parquet")
    assert pq.read_table(tmp_path / "out.parquet")["mixed"].to_pylist() == list(map(str, mixed))


@pytest.mark.parametrize("kind", [pd.DataFrame, lambda columns: pd.DataFrame(columns).to_xarray()])
def test_xarray_opens_a_store_with_far_dates(kind, out):
    until = np.array(["2024-01-31", "9999-12-31", "0001-01-01", "NaT"] * 3, "M8[us]")
    near = np.arange(N).astype("M8[D]").astype("M8[us]")
    rvdask.correct(kind(X | {"until": until, "near": near}), corr=0.5, out=out)
    stored = xr.open_zarr(out).load()
    np.testing.assert_array_equal(stored["until"].values.astype(object).astype("M8[us]"), until)
    np.testing.assert_array_equal(stored["near"], near)


@pytest.mark.parametrize(
    ("name", "categories", "stored", "values"),
    [
        ("text", [], ["a", ""], ["a", None]),
        ("date", [], ["2024-01-31", ""], [datetime.date(2024, 1, 31), None]),
        ("boolean", [], ["True", "", "False"], [True, None, False]),
        ("UInt64", [], [str(2**64 - 1), ""], [2**64 - 1, None]),
        ("Int64", [], [2016.0, np.nan], [2016, None]),
        ("category", ["low", "high"], ["high", ""], ["high", None]),
        ("category", [0.5, 2.0], ["2.0", ""], [2.0, None]),
        (
            "datetime64[us, Europe/Sofia]",
            [],
            ["2024-03-31 06:00:00.500000+03:00", ""],
            [pd.Timestamp("2024-03-31 06:00:00.5", tz="Europe/Sofia"), None],
        ),
    ],
)
def test_the_types_that_version_0_2_recorded(name, categories, stored, values):
    recorded = json.dumps({"name": name, "categories": categories, "ordered": False})
    stored = np.array(stored, float if isinstance(stored[0], float) else object)
    assert pa.array(ColumnType.from_json(recorded).restore(stored)).to_pylist() == values


def test_labels_and_kept_columns_keep_their_spelling(small_pieces, cli):
    spelled = {"g": ["1.10", "1.1"] * 6, "size": ["1E5", "2.50", "3", "7e4"] * 3}
    spelled["lot"] = ["1"] * 5 + ["2.5"] * 7
    pd.DataFrame(X | spelled).to_csv("in.csv", index=False)
    rvdask.correct("in.csv", columns="x,y", by="g", mean=0, out="groups.csv")
    for out in ("kept.csv", "kept.parquet"):
        rvdask.correct("in.csv", columns="x,y,size", keep="size", mean={"x": 0}, out=out)
    for out in ("groups.csv", "kept.csv"):
        assert pd.read_csv(out, dtype=str)[list(spelled)].to_dict("list") == spelled
    means = pd.read_csv("groups.csv", dtype={"g": str}).groupby("g")[["x", "y"]].mean()
    np.testing.assert_allclose(means, np.zeros((2, 2)), atol=1e-14, rtol=0)
    assert pq.read_table("kept.parquet")["size"].to_pylist() == [1e5, 2.5, 3, 7e4] * 3


def test_a_frame_s_own_types_in_each_kind_of_file(tmp_path):
    table = pa.table(X | CARRIED).select(["x", "y", "large", "grade", "when"])
    frame = table.to_pandas(types_mapper={pa.uint64(): pd.UInt64Dtype()}.get)
    for suffix in ("parquet", "csv", "xlsx"):
        rvdask.correct(frame, columns="x,y", corr=0.5, out=tmp_path / f"out.{suffix}")
    assert_frame_equal(pd.read_parquet(tmp_path / "out.parquet").iloc[:, 2:], frame.iloc[:, 2:])
    assert pd.read_csv(tmp_path / "out.csv", dtype=str)["large"][3] == str(2**60 + 3)
    assert pd.read_excel(tmp_path / "out.xlsx", dtype=str)["large"][3] == str(2**60 + 3)


def test_text_and_whole_numbers_in_a_csv_file(tmp_path):
    carried = {"text": TEXTS, "long": [str(2**60 + i) for i in range(N)], "year": ["2016", ""] * 6}
    pd.DataFrame(X | carried).to_csv(tmp_path / "in.csv", index=False)
    rvdask.correct(tmp_path / "in.csv", columns="x,y", corr=0.5, out=tmp_path / "out.csv")
    found = pd.read_csv(tmp_path / "out.csv", dtype=str, keep_default_na=False)
    assert found[list(carried)].to_dict("list") == carried


def test_padding_is_no_part_of_the_text(tmp_path):
    path = save(tmp_path, 'x, y, who\n1.5, 2, Ann \n2.5, 1, "Bo, Jr"\n4, 7, Cy\n')
    assert rvdask.correct(path, corr=0.5)["who"].values.tolist() == ["Ann", "Bo, Jr", "Cy"]


def test_a_longdouble_keeps_its_digits_in_a_store_that_xarray_opens(out):
    thirds = np.arange(N, dtype=np.longdouble) / 3
    rvdask.correct(pd.DataFrame(X | {"z": thirds}), columns="x,y", corr=0.5, out=out)
    assert [np.longdouble(z) for z in xr.open_zarr(out)["z"].values] == list(thirds)
