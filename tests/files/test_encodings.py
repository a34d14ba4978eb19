"""Text is UTF-8 unless ``encoding`` says otherwise. Nothing is guessed."""

from pathlib import Path

import pytest
from saving import save

import rvdask
from rvdask import InputError

NAMES = ("Рост", "Вес")  # noqa: RUF001
HEADER = ",".join(NAMES) + "\n"
TABLE = HEADER + "170.5,60\n180,82.5\n165,71\n"


@pytest.mark.parametrize("encoding", ["cp1251", "utf-16", "utf-16-le", "koi8-r"])
@pytest.mark.parametrize(
    ("option", "text"),
    [("like", TABLE), ("cov", HEADER + "2,1\n1,3\n"), ("mean", HEADER + "170,60\n")],
)
def test_another_encoding_is_refused_until_it_is_named(option, text, encoding, tmp_path):
    given = {option: save(tmp_path, text.encode(encoding))}
    with pytest.raises(InputError, match=r"input\.csv is not text in UTF-8.*encoding"):
        rvdask.read_target(**given)
    assert rvdask.read_target(**given, encoding=encoding).names == NAMES


@pytest.mark.parametrize("encoding", [None, "UTF8"])
def test_the_mark_of_utf8_is_no_part_of_a_name(encoding, tmp_path):
    path = save(tmp_path, TABLE.encode("utf-8-sig"))
    assert rvdask.moments(path, encoding=encoding).names == NAMES


def test_a_stray_byte_far_down_a_table(tmp_path):
    text = "x,town\n" + "1.5,Bern\n2.5,Basel\n" * 9000 + "2,Zürich\n"
    path = save(tmp_path, text.encode("cp1252"))
    with pytest.raises(InputError, match="encoding"):
        rvdask.moments(path)
    assert rvdask.moments(path, encoding="cp1252").count == 18001


def test_flags_job_files_and_a_store_s_own_record(cli):
    Path("x.csv").write_text(TABLE, "cp1251")
    assert cli("correct", "x.csv", "--corr", 0.5, "--encoding", "cp1251", "-o", "s.zarr").code == 0
    assert cli("run", "s.zarr", "--json").json["status"] == "unchanged"
    job = f'# {HEADER}n = 9\nlike = "x.csv"\nencoding = "cp1251"\nout = "t.zarr"\n'
    Path("job.toml").write_text(job, "utf-8")
    assert cli("run", "job.toml").code == 0
    assert tuple(rvdask.open("t.zarr")["component"].values) == NAMES
    Path("job.toml").write_text(job, "cp1251")
    with pytest.raises(InputError, match=r"job\.toml is not text in UTF-8"):
        rvdask.run("job.toml")


@pytest.mark.parametrize("encoding", ["cyrillic-9", "hex", 1251])
def test_an_unknown_encoding(encoding):
    with pytest.raises(InputError, match=r"encoding.*such as cp1252"):
        rvdask.read_target(k=2, encoding=encoding)
