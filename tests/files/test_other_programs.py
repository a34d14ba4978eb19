"""Other programs' files, and what goes wrong in workbooks and commented headers."""

import datetime
import logging
import tracemalloc
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
import scipy.io
import scipy.sparse
import xlwt
from cases import FILES
from numpy.testing import assert_allclose, assert_array_equal
from odf import opendocument, style, table
from saving import save, save_sheet

import rvdask
from rvdask import InputError, read_target
from rvdask.core.errors import RvdaskWarning
from rvdask.files.file import File
from rvdask.files.formats import common, package, stata_spss_sas, xls

COV = np.array([[4.0, 1], [1, 9]])
X = np.random.default_rng(1).normal(size=(30, 2)).round(6)
FRAME = pd.DataFrame(X, columns=["a", "b"]).assign(kind="x")
SHEETS = [".xlsx", ".xls", ".ods"]


def rewritten(path, member, old, new):
    """Change one part of a zipped file."""
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    assert old.encode() in parts[member]
    parts[member] = parts[member].replace(old.encode(), new.encode(), 1)
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in parts.items():
            archive.writestr(name, content)
    return path


def peak_of(function):
    tracemalloc.start()
    try:
        return function(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_a_mat_file():
    assert_array_equal(read_target(cov=FILES / "matlab_cov.mat").cov, COV)


@pytest.mark.parametrize("suffix", [".mat", ".npz"])
def test_a_variable_by_its_name(suffix, tmp_path):
    path, arrays = (
        tmp_path / f"work{suffix}",
        {"S": COV, "mu": [1, 2], "X": X, "n": 30, "who": "me"},
    )
    scipy.io.savemat(path, arrays) if suffix == ".mat" else np.savez_compressed(path, **arrays)
    target = read_target(cov=f"{path}#S", mean=f"{path}#mu")
    assert (target.cov.tolist(), target.mean.tolist()) == (COV.tolist(), [1, 2])
    assert_allclose(rvdask.moments(f"{path}#X").cov, np.cov(X.T), rtol=1e-13)
    with pytest.raises(InputError, match=rf"holds 3 arrays:\n.*work\{suffix}#S  2 x 2"):
        read_target(cov=path)
    with pytest.raises(InputError, match="no array of numbers called 'who'"):
        read_target(cov=f"{path}#who")


def test_mat_files_of_other_kinds(tmp_path):
    scipy.io.savemat(path := tmp_path / "m.mat", {"S": scipy.sparse.csc_array(COV), "n": 3})
    assert_array_equal(read_target(cov=path).cov, COV)
    assert_array_equal(read_target(cov=save(tmp_path, " 4.0e+00 1\n 1 9\n", "m.mat")).cov, COV)
    for arrays, cause in [
        ({"S": COV * 1j}, "real numbers"),
        ({"S": scipy.sparse.csc_array((10**4, 10**4))}, "the limit"),
    ]:
        scipy.io.savemat(path, arrays)
        with pytest.raises(InputError, match=cause):
            read_target(cov=path)
    with pytest.raises(InputError, match="-v7"):
        read_target(cov=save(tmp_path, b"MATLAB 7.3".ljust(124) + b"\0\2IM" + bytes(400), "m.mat"))


def test_a_pickle_in_an_npz_file_is_never_loaded(tmp_path):
    np.savez(tmp_path / "m.npz", S=np.array([[1, None]], object))
    with pytest.raises(InputError, match="no array of numbers"):
        read_target(cov=tmp_path / "m.npz")


@pytest.mark.parametrize("suffix", [".dta", ".sav", ".xpt"])
def test_a_statistics_package_s_table(suffix, tmp_path, monkeypatch):
    monkeypatch.setattr(common, "SAMPLE_ROWS", 4)
    monkeypatch.setattr(common, "PIECE_CELLS", 1)
    monkeypatch.setattr(stata_spss_sas, "_PIECES_AT_ONCE", 2)
    path, frame = tmp_path / f"t{suffix}", FRAME.assign(day=pd.Timestamp("2024-01-31"))
    frame.loc[3, "a"] = np.nan
    getattr(pyreadstat, "write_" + suffix[1:].replace("xpt", "xport"))(frame, path)
    target = read_target(like=path, dropna=True)
    assert target.names == ("a", "b")
    assert_allclose(target.cov, np.cov(np.delete(X, 3, 0).T), rtol=1e-13)
    rvdask.correct(path, corr=0.5, dropna=True, out=tmp_path / "out.csv")
    assert set(pd.read_csv(tmp_path / "out.csv")["day"]) == {"2024-01-31"}
    with pytest.raises(InputError, match="holds one table"):
        read_target(like=f"{path}#2")


def test_spss_declares_missing_values_and_saves_matrices(tmp_path):
    path = tmp_path / "t.sav"
    pyreadstat.write_sav(pd.DataFrame({"q": [1.0, 2, 9, 6]}), path, missing_ranges={"q": [9]})
    assert read_target(like=path, dropna=True).mean == 3
    rows = [["MEAN", "", 1, 2], ["STDDEV", "", 2, 3], ["CORR", "a", 1, 0.5], ["CORR", "b", 0.5, 1]]
    pyreadstat.write_sav(pd.DataFrame(rows, columns=["ROWTYPE_", "VARNAME_", "a", "b"]), path)
    assert_array_equal(read_target(corr=path).cov, [[4, 3], [3, 9]])


@pytest.mark.parametrize("suffix", [*SHEETS, ".npz", ".mat", ".dta", ".sav", ".zip"])
def test_a_damaged_file_is_refused_by_name(suffix, tmp_path):
    for start in (b"", b"PK\3\4", b"\xd0\xcf\x11\xe0", b"$FL2"):
        path = save(tmp_path, start + bytes(range(256)) * 4, f"bad{suffix}")
        for option in ("cov", "like"):
            with pytest.raises(InputError, match=f"bad{suffix}"):
                read_target(**{option: path})


@pytest.mark.parametrize("suffix", SHEETS)
def test_a_sheet_as_a_matrix_and_as_a_table(suffix, tmp_path):
    rows = [["Title"], [], ["", "a", "b"], ["a", 4, 1], ["b", 1, 9], [], ["a", "b"], *X.tolist()]
    path = save_sheet(tmp_path / f"book{suffix}", rows)
    assert_array_equal(read_target(cov=f"{path}#1").cov, COV)
    assert_array_equal(read_target(cov=f"{path}#Data!B4:C5").cov, COV)
    assert_allclose(read_target(like=f"{path}#2").cov, np.cov(X.T), rtol=1e-13)
    with pytest.raises(InputError, match="holds 2 tables"):
        read_target(like=path)


def test_an_error_cell_is_not_the_empty_half_of_a_triangle(tmp_path):
    book = xlwt.Workbook()
    sheet = book.add_sheet("Data")
    for i, j in ((0, 0), (1, 0), (1, 1)):
        sheet.write(i, j, COV[i, j])
    sheet.row(0).set_cell_error(1, "#DIV/0!")
    book.save(tmp_path / "book.xls")
    save_sheet(tmp_path / "book.ods", [[4, "#DIV/0!"], [1, 9]])
    for path in tmp_path.iterdir():
        with pytest.raises(InputError, match="'#DIV/0!' is not a number"):
            read_target(cov=path)


def test_formulas_that_were_never_calculated(tmp_path):
    ods = save_sheet(tmp_path / "book.ods", [[4, 7], [3, 9]])
    cell = '<table:table-cell office:value-type="float" office:value="7"/>'
    rewritten(ods, "content.xml", cell, '<table:table-cell table:formula="of:=1+2"/>')
    for path in (FILES / "formulas_never_calculated.xlsx", ods):
        for option in ("cov", "like"):
            with pytest.raises(InputError, match="cell B1 was never calculated"):
                read_target(**{option: path})
    assert read_target(cov=f"{FILES}/formulas_never_calculated.xlsx#B2:B2").cov == 9


def test_formulas_that_were_calculated(tmp_path):
    path = save(tmp_path, (FILES / "formulas_never_calculated.xlsx").read_bytes(), "book.xlsx")
    rewritten(path, "xl/worksheets/sheet1.xml", "<v>0</v>", "<v>3</v>")
    with pytest.raises(InputError, match="cell A2 was never calculated"):
        rvdask.moments(path)
    rewritten(path, "xl/worksheets/sheet1.xml", "<v>3</v>", "<v>0</v>")
    rewritten(path, "xl/workbook.xml", ' fullCalcOnLoad="1"', "")
    assert_array_equal(read_target(cov=path).cov, [[4, 0], [0, 9]])


def test_a_strict_ooxml_workbook(tmp_path):
    FRAME.to_excel(usual := tmp_path / "usual.xlsx", index=False)
    with zipfile.ZipFile(usual) as source, zipfile.ZipFile(tmp_path / "strict.xlsx", "w") as strict:
        for name in source.namelist():
            text = source.read(name).decode()
            text = text.replace("<workbook ", '<workbook conformance="strict" ')
            for kind in ("spreadsheetml", "officeDocument", "drawingml"):
                text = text.replace(
                    f"schemas.openxmlformats.org/{kind}/2006", f"purl.oclc.org/ooxml/{kind}"
                )
            strict.writestr(name, text)
    target = read_target(like=tmp_path / "strict.xlsx")
    assert target.names == ("a", "b")
    assert_allclose(target.cov, np.cov(X.T), rtol=1e-13)


@pytest.mark.parametrize("suffix", [".xlsx", ".ods"])
def test_a_huge_cell_is_refused_unread(suffix, tmp_path, monkeypatch):
    monkeypatch.setattr(package, "MAX_ROW_BYTES", 100_000)
    path = save_sheet(tmp_path / f"book{suffix}", [["huge", "b"], *X.tolist()])
    with zipfile.ZipFile(path) as archive:
        part = next(name for name in archive.namelist() if b"huge" in archive.read(name))
    rewritten(path, part, "huge", "x" * 10**6)
    for option in ("cov", "like"):
        with pytest.raises(InputError, match="a cell or a row of more than"):
            read_target(**{option: path})


def test_a_small_workbook_that_unpacks_past_the_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(package, "MAX_PARSED_BYTES", 100_000)
    path = save_sheet(tmp_path / "book.xlsx", X.tolist())
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/more.xml", "<si>a</si>" * 10**5)
    with pytest.raises(InputError, match="unpacks from"):
        read_target(like=path)


def test_a_hidden_ods_sheet_is_read_only_by_name(tmp_path):
    book = opendocument.OpenDocumentSpreadsheet()
    book.automaticstyles.addElement(hidden := style.Style(name="ta2", family="table"))
    hidden.addElement(style.TableProperties(display="false"))
    for sheet, value in (
        (table.Table(name="Old", stylename=hidden), 9),
        (table.Table(name="New"), 4),
    ):
        sheet.addElement(row := table.TableRow())
        row.addElement(table.TableCell(valuetype="float", value=value))
        book.spreadsheet.addElement(sheet)
    book.save(path := tmp_path / "book.ods")
    assert (read_target(cov=path).cov, read_target(cov=f"{path}#Old").cov) == (4, 9)
    rewritten(path, "content.xml", 'table:name="New"', 'table:name="New" table:style-name="ta2"')
    with pytest.raises(InputError, match=r"a hidden one.*book.ods#Old"):
        read_target(cov=path)


def test_times_in_an_xls_file_gain_no_date(tmp_path):
    book = xlwt.Workbook()
    sheet = book.add_sheet("Data")
    cells = {"h:mm": 0.4375, "[h]:mm": 1.25, "yyyy-mm-dd h:mm": 45322.5}
    for j, (shown, value) in enumerate(cells.items()):
        sheet.write(0, j, value, xlwt.easyxf(num_format_str=shown))
    book.save(path := tmp_path / "book.xls")
    with xls.cells(File.at(f"{path}#Data"), True) as found:
        assert list(found.rows) == [
            [
                datetime.time(10, 30),
                datetime.timedelta(hours=30),
                datetime.datetime(2024, 1, 31, 12),
            ]
        ]


@pytest.mark.parametrize("cell", ["XFD5000", "XFD1048576"])
def test_a_far_formatted_cell_costs_nothing(cell, tmp_path):
    book = openpyxl.load_workbook(path := save_sheet(tmp_path / "book.xlsx", COV.tolist()))
    book.active[cell].font = openpyxl.styles.Font(bold=True)
    book.save(path)
    read_target(like=path)
    (cov, like), peak = peak_of(lambda: (read_target(cov=path), read_target(like=path)))
    assert (cov.cov.tolist(), like.mean.tolist()) == (COV.tolist(), [2.5, 5])
    assert peak < 5e6


def test_repeats_in_an_ods_file_cost_nothing(tmp_path):
    row = '<table:table-row table:number-rows-repeated="1048000">'
    row += "<table:table-cell {}/></table:table-row></table:table>"
    across = 'table:number-columns-repeated="16384"'
    path = save_sheet(tmp_path / "book.ods", COV.tolist())
    rewritten(path, "content.xml", "</table:table>", row.format(across))
    target, peak = peak_of(lambda: read_target(cov=path))
    assert_array_equal(target.cov, COV)
    assert peak < 5e6
    rewritten(path, "content.xml", across, across + ' office:value-type="float" office:value="1"')
    with pytest.raises(InputError, match="the limit"):
        read_target(like=path)


@pytest.mark.parametrize("option", ["cov", "like"])
def test_a_file_that_is_too_wide_is_refused_before_it_is_parsed(option, tmp_path, monkeypatch):
    monkeypatch.setattr("rvdask.files.cells.grid.build_grid", None)
    with pytest.raises(InputError, match="200,000 columns, more than the limit"):
        read_target(**{option: save(tmp_path, ("1.5," * 199_999 + "2\n") * 20)})


def test_too_many_variables_are_refused_before_they_are_parsed(tmp_path, monkeypatch):
    monkeypatch.setattr("rvdask.files.cells.grid.build_grid", None)
    with pytest.raises(InputError, match="16,000 variables are more than the limit"):
        read_target(like=save(tmp_path, ("1.5," * 15_999 + "2\n") * 5))


@pytest.mark.parametrize(
    "content",
    [
        "name,a,b\n,4,1\n,1,9\n",
        "Risk,a,b\n,4\n,1,9\n",
        "name,a,b\n,4,1\n,,9\n",
        "a,b,notes\n4,1,\n1,9,\n",
    ],
)
def test_an_empty_column_under_a_heading(content, tmp_path):
    target = read_target(cov=save(tmp_path, content))
    assert target.names == ("a", "b")
    assert_array_equal(target.cov, COV)


def test_names_on_a_comment_line():
    target = read_target(
        cov=FILES / "hash_header_savetxt.txt", mean=FILES / "hash_header_means.csv"
    )
    assert target.names == ("alpha", "beta", "gamma")
    assert (target.mean.tolist(), np.diag(target.cov).tolist()) == ([1, 2, 3], [4, 9, 1])


@pytest.mark.parametrize("delimiter", [" ", ",", "\t"])
@pytest.mark.parametrize(
    ("header", "names"),
    [
        ("a b", ("a", "b")),
        ("a,b", ("a", "b")),
        ("Run 7 of 9\na, b", ("a", "b")),
        ("covariance matrix", ("x0", "x1")),
        ("version: two", ("x0", "x1")),
        ("one two three", ("x0", "x1")),
    ],
)
def test_a_comment_is_a_header_only_if_it_names_the_columns(header, names, delimiter, tmp_path):
    for option, values in (("cov", COV), ("like", X)):
        np.savetxt(path := tmp_path / "m.txt", values, delimiter=delimiter, header=header)
        target = read_target(**{option: path})
        assert target.names == names
        assert_allclose(target.cov, COV if option == "cov" else np.cov(X.T), rtol=1e-13)


def test_inputs_that_meet_by_position_say_so(tmp_path, caplog):
    with pytest.warns(RvdaskWarning, match="cov .* has no labels.*by position.*'gamma', 'alpha'"):
        read_target(cov=save(tmp_path, "1 0 0\n0 2 0\n0 0 3"), mean=FILES / "hash_header_means.csv")
    with caplog.at_level(logging.INFO, "rvdask"):
        read_target(cov=FILES / "hash_header_savetxt.txt", mean=[1, 2, 3])
    assert "mean has no labels, so it was matched by position" in caplog.text
