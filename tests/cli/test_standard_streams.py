"""A command tells the truth, whatever its model does and whatever becomes of its streams."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from processes import DEADLINE

import rvdask

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="It uses libc and /dev/full.")

TALKATIVE = """
import atexit, ctypes, os, subprocess, sys
print("at import")
atexit.register(print, "at exit")

def f(rows):
    print("from Python")
    print("from the original", file=sys.__stdout__)
    os.write(1, b"from a descriptor\\n")
    ctypes.CDLL(None).puts(b"from C")
    subprocess.run(["echo", "from a subprocess"])
    return rows[:, 0]
"""
WRITE = "generate -n 50 -k 2 -o s.zarr --json"
ESTIMATE = ("estimate", "x.npy", "--json", "--model", "model.py:f")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("x.npy", np.arange(20.0).reshape(10, 2) ** 2)


def shell(line, **streams):
    return subprocess.run(
        f"'{sys.executable}' -m rvdask {line}",
        shell=True,
        text=True,
        timeout=DEADLINE,
        **{"stdout": subprocess.PIPE, "stderr": subprocess.PIPE} | streams,
    )


@pytest.mark.slow
def test_all_that_a_model_prints_goes_to_standard_error():
    Path("model.py").write_text(TALKATIVE)
    done = shell(" ".join(ESTIMATE))
    assert json.loads(done.stdout)["mean"]["value"] == pytest.approx(114)
    sources = "Python", "the original", "a descriptor", "C", "a subprocess"
    said = {"at import", "at exit", *(f"from {source}" for source in sources)}
    assert said <= set(done.stderr.splitlines())


@pytest.mark.parametrize("end", ["sys.exit(0)", "sys.exit()", "raise GeneratorExit"])
@pytest.mark.parametrize("where", ["def f(rows): ", ""], ids=["in a call", "at import"])
@pytest.mark.parametrize(
    "command",
    [ESTIMATE, (*WRITE.split(), "--tail", "0.9", "--loss", "model.py:f")],
    ids=["model", "loss"],
)
def test_code_that_exits_has_failed(cli, command, where, end):
    Path("model.py").write_text(f"import sys\n{where}print('leaving'); {end}\n")
    done = cli(*command)
    assert (done.code, done.json["status"]) == (2, "error")
    assert "model.py" in done.json["message"]
    assert "leaving" in done.err.splitlines()


def test_a_model_that_exits_on_a_thread_is_an_error():
    with pytest.raises(rvdask.InputError, match="SystemExit: 0"):
        rvdask.estimate(lambda _: sys.exit(0), rvdask.generate(3_000_000, k=2, exact=False))


@pytest.mark.slow
@pytest.mark.parametrize("redirection", ["2>/dev/full", "2>&-"])
def test_a_job_goes_on_without_standard_error(redirection):
    Path("loss.py").write_text("def f(rows):\n    print('called')\n    return rows[:, 0]\n")
    done = shell(f"{WRITE} -n 2048 --tail 0.9 --loss loss.py:f {redirection}")
    assert (done.returncode, json.loads(done.stdout)["status"]) == (0, "written")
    assert rvdask.verify("s.zarr").ok


@pytest.mark.slow
@pytest.mark.parametrize("redirection", ["2>&1", ">/dev/full", ">&-"])
def test_a_result_that_cannot_be_printed_is_exit_code_3(redirection):
    reader, writer = os.pipe()
    os.close(reader)
    done = shell(f"{WRITE} {redirection}", stdout=writer)
    os.close(writer)
    assert done.returncode == 3
    assert redirection == "2>&1" or "cannot print its result" in done.stderr
    assert "Traceback" not in done.stderr
    assert rvdask.verify("s.zarr").ok
