"""A credential in a URL is used, and is never shown or stored."""

import logging
import threading
import traceback
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from processes import HOST

import rvdask
from rvdask.core.text import redacted

URLS = {
    "a token": "http://SECRET@{host}/{name}",
    "a password with @": "http://me:a@SECRET@{host}/{name}",
    "a query": "http://{host}/{name}?token=SECRET",
    "a query with @": "http://{host}/{name}?who=me@example.org&token=SECRET",
    "a chain": "simplecache::http://SECRET@{host}/{name}?sig=SECRET",
}


class Files(SimpleHTTPRequestHandler):
    def log_message(self, *_):
        pass


@pytest.fixture(scope="module")
def host(tmp_path_factory):
    folder = tmp_path_factory.mktemp("served")
    table = pd.DataFrame(np.random.default_rng(1).normal(size=(50, 2)), columns=["a", "b"])
    table.assign(desk="x").to_csv(folder / "x.csv", index=False)
    (folder / "cov.csv").write_text("1,2\n2,1\n")
    (folder / "bad.parquet").write_text("not Parquet")
    rvdask.generate(9, k=2, seed=1, out=folder / "s.rvd")
    with ThreadingHTTPServer((HOST, 0), partial(Files, directory=folder)) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield f"{HOST}:{server.server_port}"
        server.shutdown()


@pytest.mark.parametrize("form", URLS.values(), ids=URLS)
def test_a_file_is_read_with_its_credential(host, form):
    corrected = rvdask.correct(form.format(host=host, name="x.csv"), corr=0.5)
    assert np.corrcoef(corrected.T)[0, 1] == pytest.approx(0.5)
    assert "SECRET" not in str(corrected.attrs)


def test_no_command_shows_or_stores_a_credential(cli, host):
    form = "http://me:a@SECRET@{host}/{name}?token=SECRET"
    table, cov, recipe = (form.format(host=host, name=n) for n in ("x.csv", "cov.csv", "s.rvd"))
    for code, *words in [
        (0, "correct", table, "--corr", 0.5, "-o", "c.zarr"),
        (0, "correct", table, "--corr", 0.5, "-o", "c.parquet"),
        (0, "generate", "-n", 9, "--like", table, "-o", "g.rvd"),
        (0, "repair", cov, "-o", "r.parquet"),
        (0, "verify", recipe),
        (0, "export", recipe, "e.parquet"),
        (0, "check", "--like", table),
        (1, "check", "--cov", cov),
        (2, "generate", "-n", 9, "--like", table, "--columns", "c", "-o", "g.zarr"),
        (2, "correct", table, "--corr", 0.5, "-o", table),
    ]:
        for flags in ([], ["--json"]):
            ran = cli(*words, *flags, *["--overwrite"] * (words[0] == "repair"))
            assert ran.code == code, ran.err
            assert "SECRET" not in ran.out + ran.err
    assert b"x.csv" in Path("c.zarr/zarr.json").read_bytes()
    for file in Path().rglob("*"):
        assert file.is_dir() or b"SECRET" not in file.read_bytes(), file


def test_no_result_or_page_holds_a_credential(host, caplog):
    caplog.set_level(logging.DEBUG, "rvdask")
    url = f"http://SECRET@{host}/x.csv?token=SECRET"
    report, estimate = rvdask.report(url), rvdask.estimate([1, 0], url)
    shown = [report, report.to_dict(), report.to_html(), estimate, estimate.to_dict()]
    shown += [rvdask.read_target(like=url), caplog.text]
    assert not [each for each in shown if "SECRET" in f"{each} {each!r}"]


@pytest.mark.parametrize("name", ["absent.csv", "bad.parquet", "s.zarr", "a.toml"])
@pytest.mark.parametrize(
    "form",
    [*URLS.values(), "http://me:SECRET/SECRET@{host}/{name}", "s3://me:SECRET/x@bucket/{name}"],
)
def test_no_error_shows_a_credential(host, form, name):
    url = form.format(host=host, name=name)
    for call in (rvdask.moments, rvdask.open, rvdask.run, lambda at: rvdask.generate(9, cov=at)):
        with pytest.raises(rvdask.RvdaskError) as raised:
            call(url)
        assert "SECRET" not in "".join(traceback.format_exception(raised.value))


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("'ftp://me:a b@c@host/x.csv'", "'ftp://***@host/x.csv'"),
        ("https://me:a?b@host/x.csv", "https://***"),
        ("https://host/x.csv?a=it's::b is lost", "https://host/x.csv?*** is lost"),
        ("zip://a.csv::https://TOKEN@host/a.zip", "zip://a.csv::https://***@host/a.zip"),
        ("sftp://me:pw@host/x and s3://TOKEN@b/x", "sftp://***@host/x and s3://***@b/x"),
        ("abfs://data@account.dfs.core.windows.net/s.zarr", None),
        ("s3://bucket/me@example.org/s.zarr", None),
        ("tcp://127.0.0.1:8786 is silent. Is it running?", None),
    ],
)
def test_what_is_hidden_of_a_url(text, shown):
    assert redacted(text) == (shown or text)
