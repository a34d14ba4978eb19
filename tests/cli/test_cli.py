"""The command line and job files, and one vocabulary across them and Python."""

import inspect
import os
import pty
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from cases import COV
from catalog import marked, needs
from numpy.testing import assert_array_equal
from oracle import assert_exact, max_error, read

import rvdask
from rvdask.cli.main import rvdask as group
from rvdask.options import OPTIONS
from rvdask.options.signatures import options_of

GENERATE = ["generate", "-n", "1e3", "--cov", "7,-3,0;-3,7,0;0,0,1", "--seed", 1, "-o", "s.zarr"]
FUNCTIONS = {
    "generate": "generate",
    "correct": "correct",
    "simplex": "probability_vectors",
    "markov": "transition_matrices",
    "verify": "verify",
    "report": "report",
    "check": "read_target",
}


def python(*arguments, **settings):
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, check=True, **settings)


def test_a_run_says_where_how_big_its_seed_and_its_error(cli):
    ran = cli(*GENERATE)
    assert ran.code == 0
    for fact in ("s.zarr", "1,000 x 3", "24 kB", "seed    1", "error", "measured"):
        assert fact in ran.out
    assert "pass 1" in ran.err
    assert "pass 2" in ran.err
    assert_array_equal(read("s.zarr"), rvdask.generate(1000, cov=COV, seed=1))


def test_json_reports_the_error_that_is_there(cli):
    figures = cli(*GENERATE, "--dtype", "float32", "--json").json
    assert figures["max_error"] == pytest.approx(max_error(read("s.zarr"), 0, COV), rel=1e-5)
    assert (figures["status"], figures["bytes"], figures["chunks_written"]) == ("written", 12000, 1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([*GENERATE, "--sead", 1], "--seed"),
        ([*GENERATE, "-n", 3], "n=4"),
        ([*GENERATE, "--mean", "1,2"], "2 variables"),
        ([*GENERATE, "-o", "s.txt"], "'.txt'"),
        (GENERATE[:-2], "out is missing"),
        (["generate", "-k", 2, "-o", "s.zarr"], "n is missing"),
        (["genrate"], "'generate'"),
        (["run", "absent.toml"], "absent.toml"),
    ],
)
def test_bad_input_is_one_message_and_exit_2(cli, tmp_path, arguments, message):
    ran = cli(*arguments, "--json")
    assert (ran.code, ran.json["status"], list(tmp_path.iterdir())) == (2, "error", [])
    assert message in ran.json["message"]
    assert ran.err == f"Error: {ran.json['message']}\n"


def test_names_stay_text_on_a_terminal(cli):
    ran = cli("check", "--names", "\x1b[2Ja,[bold]b", "--sd", "1,2")
    assert "\x1b" not in ran.out
    assert "[bold]b" in ran.out


def test_a_job_files_paths_are_relative_to_it(cli, tmp_path):
    (tmp_path / "jobs").mkdir()
    np.savetxt("jobs/cov.csv", COV, delimiter=",")
    Path("jobs/job.toml").write_text('n = 1e2\ncov = "cov.csv"\nseed = 1\nout = "../{key}.zarr"')
    assert cli("run", "jobs/job.toml", "--set", "key=a", "--set", "mean=[1, 2, 3]").code == 0
    assert_exact(read("a.zarr"), [1, 2, 3], COV)
    assert_array_equal(rvdask.run("jobs/job.toml", key="a", mean="1,2,3", out=None), read("a.zarr"))
    assert "Did you mean 'seed'" in cli("run", "jobs/job.toml", "--set", "sed=2").err


@pytest.mark.parametrize("command", marked(FUNCTIONS))
def test_an_option_has_one_name_everywhere(cli, command):
    text = cli(command, "--help").out.replace("[no-]", "")
    function = getattr(rvdask, FUNCTIONS[command])
    for name in options_of(function):
        assert ("-" if len(name) == 1 else "--") + name.replace("_", "-") in text
        assert f"\n{name} : " in function.__doc__
    assert set(inspect.signature(function).parameters) - {"x", "store"} <= set(OPTIONS)


def test_the_public_names_are_those_listed():
    assert all(getattr(rvdask, name).__doc__ for name in rvdask.__all__)
    assert (Path(rvdask.__file__).parent / "py.typed").exists()


@pytest.mark.parametrize("name", group.commands)
def test_help_fits_80_columns_and_lists_every_flag_once(name, cli, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    text = cli(name, "--help").out
    assert max(map(len, text.splitlines())) <= 80
    listed = re.findall(r"^  (-[\w-]+)", text.replace("[no-]", "").partition(":\n")[2], re.M)
    params = group.get_command(None, name).params
    flags = [p.opts[0] for p in params if p.param_type_name == "option" and not p.hidden]
    assert sorted(listed) == sorted([*flags, "-h"])


@pytest.mark.parametrize("name", marked(group.commands))
@pytest.mark.sweep
def test_the_example_in_a_help_runs(name, cli):
    def run_example(command):
        example = cli(command, "--help").out.partition("Example:\n")[2].splitlines()[0]
        program, *arguments = shlex.split(example)
        assert (program, arguments[0]) == ("rvdask", command)
        result = cli(*arguments)
        assert result.code == 0, result.err

    run_example("generate")  # The others use its sample.
    run_example(name)


def test_a_help_leaves_out_what_belongs_to_other_commands(cli):
    assert "reorder" in cli("correct", "--help").out
    assert not re.search("reorder|paths", cli("generate", "--help").out)


@needs("simplex")
def test_the_help_of_probabilities_leaves_out_what_belongs_to_others(cli):
    assert not re.search("transition|batches|covariance", cli("simplex", "--help").out)


@pytest.mark.parametrize("documented", [rvdask.generate, rvdask.Distribution])
def test_a_docstring_has_the_common_options_before_its_example(documented):
    first, _, rest = documented.__doc__.partition("\nExamples\n")
    assert "\nmean : " in first
    assert "\nddof : " in rest.partition("\nOptions for target\n")[2]


def test_help_lists_the_common_options_first(cli):
    common = cli("generate", "--help").out.partition("Common options:\n")[2].split("\n\n")[0]
    assert common.startswith("  -n N")
    assert all(flag in common for flag in ("--mean", "--corr", "--seed", "--out"))
    assert "--ddof" not in common


def test_help_and_version_load_no_numerical_library():
    script = (
        "import sys; from rvdask.cli.main import invoke\n"
        "invoke(['--version']), invoke(['--help']), invoke(['generate', '--help'])\n"
        "assert not {'numpy', 'dask', 'pandas', 'pyarrow', 'rich'} & set(sys.modules)"
    )
    assert python("-c", script).stdout.startswith(f"rvdask {rvdask.__version__}\n")


@pytest.mark.slow
def test_a_terminal_gets_a_bar_for_each_pass(tmp_path):
    ours, theirs = pty.openpty()
    command = [sys.executable, "-m", "rvdask", *map(str, GENERATE)]
    environment = os.environ | {"TERM": "xterm", "COLUMNS": "100"}
    subprocess.run(command, cwd=tmp_path, stderr=theirs, env=environment, check=True)
    shown = os.read(ours, 2**16).decode()
    os.close(ours), os.close(theirs)
    for part in ("pass 1", "pass 2", "━", "100%", "B/s"):
        assert part in shown


@pytest.mark.slow
def test_it_runs_with_no_cache_folder_and_nothing_of_unix(tmp_path):
    """A file stands where each cache would go, which stops even root."""
    site = tmp_path / "site"
    skip = shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(rvdask.__file__).parent, site / "rvdask", ignore=skip)
    for package in list(site.rglob("__init__.py")):
        (package.parent / "__pycache__").touch()
    (tmp_path / "home").touch()
    home = str(tmp_path / "home")
    environment = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    environment |= {"PYTHONPATH": str(site), "HOME": home, "XDG_CACHE_HOME": home}
    script = (
        "import os, sys, rvdask, rvdask.pipeline.execute\n"
        "from rvdask.cli.main import invoke\n"
        "sys.modules['fcntl'] = None; del os.O_DIRECT\n"
        "print(rvdask.__file__); sys.exit(invoke(sys.argv[1:]))"
    )
    ran = python("-c", script, *GENERATE, "-n", 10**5, cwd=tmp_path, env=environment)
    assert ran.stdout.startswith(str(site))
    assert not list(tmp_path.rglob("*.nbi"))
    assert_array_equal(read(tmp_path / "s.zarr"), rvdask.generate(10**5, cov=COV, seed=1))


def test_a_missing_extra_names_its_install_command(cli, monkeypatch):
    monkeypatch.setitem(sys.modules, "s3fs", None)
    ran = cli(*GENERATE, "-o", "s3://bucket/s.zarr")
    assert ran.code == 2
    assert 'pip install "rvdask[s3]"' in ran.err


def test_a_dry_run_refuses_a_store_under_a_file_and_json_gives_full_paths(cli):
    job = ["generate", "-n", 9, "-k", 2, "--json", "-o"]
    assert cli(*job, "t.csv").json["out"] == str(Path("t.csv").resolve())
    assert cli(*job, "t.csv/x.zarr", "--dry-run").code == 2


@pytest.mark.parametrize(("out", "kind"), [("x.csv", "whole numbers"), ("x.npy", "float64")])
def test_the_summary_of_whole_numbers_has_the_right_type_and_units(cli, out, kind):
    item = '{"distribution": "integer", "lower": 1, "upper": 5}'
    found = cli("generate", "-n", "50", "-k", "2", "--corr", "0.3", "--marginals", item, "-o", out)
    assert f"50 x 2 {kind}," in found.out
    lines = {name: rest for name, *rest in map(str.split, found.out.splitlines())}
    assert (lines["mean_error"][1:], lines["corr_error"][1:]) == (["sd"], [])
