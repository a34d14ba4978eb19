"""The manual's examples and the ready job files all run."""

import re
import runpy
import shlex
import shutil
import tomllib
from pathlib import Path

import numpy as np
import pytest
from catalog import OPTIONAL, PRESENT, kinds_in, needs

import rvdask

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
JOBS = sorted((ROOT / "jobs").glob("*.toml"))
#: A job of more rows than this is planned at its own size, and run at this one.
MOST_ROWS = 100_000
#: Likewise for the variables of a job whose output the manual does not show.
FEWER_VARIABLES = {"credit.toml": 500}


@pytest.fixture
def beside_jobs(cli):
    shutil.copytree(ROOT / "jobs", "jobs")
    for name, k in FEWER_VARIABLES.items():
        job = Path("jobs", name)
        job.write_text(re.sub(r"(?m)^k = .*", f"k = {k}", job.read_text()))


def blocks_of(page):
    """Return each block's language, its code, and its output: any text block right after it."""
    pattern = r"^```(\w*)\n(.*?)^```\n(?:\n```text\n(.*?)^```\n)?"
    return re.findall(pattern, page.read_text(), re.M | re.S)


def code_of(page):
    """Return the code that a page runs, with that of the job files which it names."""
    code = "".join(block for kind, block, _ in blocks_of(page) if kind in ("python", "bash"))
    return code + "".join(job.read_text() for job in JOBS if f"jobs/{job.name}" in code)


def case(path, code):
    return pytest.param(path, marks=needs(*kinds_in(code)), id=path.relative_to(ROOT).as_posix())


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.M)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def run_commands(block, cli):
    """Run a block's rvdask commands, each of which may state its exit code. Return their output."""
    printed = ""
    for line in re.findall(r"^rvdask (.*)", block.replace("\\\n", " "), re.M):
        ran, wanted = cli(*shlex.split(line, comments=True)), re.search(r"# exit (\d)", line)
        assert ran.code == (int(wanted[1]) if wanted else 0), (line, ran.err)
        printed += ran.err + ran.out
    return printed


def assert_shows(shown, printed):
    """Each line that the manual shows was printed, though it may leave some out or wrap them."""
    words = f" {' '.join(printed.split())} "
    for line in shown.splitlines():
        if line.strip() not in ("", "..."):
            assert f" {' '.join(line.split())} " in words, f"{line!r} is not in:\n{printed}"


@pytest.mark.usefixtures("beside_jobs")
@pytest.mark.parametrize("page", [case(page, code_of(page)) for page in PAGES])
def test_a_pages_examples_run_and_print_what_it_shows(page, cli, capsys):
    namespace = {}
    for language, block, shown in blocks_of(page):
        capsys.readouterr()
        if language == "python":
            exec(compile(block, page.name, "exec"), namespace)
            assert_shows(shown, capsys.readouterr().out)
        elif language == "bash":
            assert_shows(shown, run_commands(block, cli))
        elif language == "toml":
            tomllib.loads(block)
            if named := re.match(r"# (\w+\.toml)\n", block):
                Path(named[1]).write_text(block)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        linked = page.parent / path if path else page
        assert linked.exists(), path
        assert not anchor or anchor in anchors(linked), (path, anchor)


@pytest.mark.usefixtures("beside_jobs")
@pytest.mark.parametrize("path", [case(job, job.read_text()) for job in JOBS])
def test_a_ready_job_runs(path, cli):
    job = tomllib.loads(path.read_text())
    run = ["run", f"jobs/{path.name}", "--json"]
    if job.get("command") == "estimate":
        assert cli("run", path, "--json", "--dry-run").json["status"] == "planned"
        found = cli(*run).json
        for output in found.get("outputs", {None: found}).values():
            figures = output["quantiles"].values() or [output["mean"]]
            assert all(np.min(figure["se"]) > 0 for figure in figures)
        return
    run += ["--set", "key=2026-01-31"] if "{key}" in job["out"] and "key" not in job else []
    assert cli(*run, "--dry-run").json["status"] == "planned"
    run += ["--set", f"n={MOST_ROWS}"] if float(job.get("n", 0)) > MOST_ROWS else []
    figures = cli(*run).json
    assert figures["status"] == "written"
    assert figures["tolerance"] is None or figures["max_error"] <= figures["tolerance"]
    assert Path(figures["out"]).resolve().is_relative_to(Path("out").resolve())
    assert not figures["out"].endswith(".zarr") or rvdask.verify(figures["out"]).ok


def test_the_tables_of_options_are_up_to_date():
    script = runpy.run_path(str(ROOT / "docs/option_tables.py"))
    written = script["PAGE"].read_text(encoding="utf-8")
    assert written == script["updated_page"](), "Run: python docs/option_tables.py"


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text()
    paths = [page.relative_to(ROOT).as_posix() for page in PAGES[1:]]
    assert [path for path in paths if path not in readme] == ["docs/index.md"]


def test_the_architecture_names_real_paths_and_every_kind():
    text, package = (ROOT / "docs/architecture.md").read_text(), ROOT / "rvdask"
    paths = set(re.findall(r"`([a-z_/]+(?:\.py|\.md|/))`", text))
    left_out = tuple(f"kinds/{kind}/" for kind in OPTIONAL if kind not in PRESENT)
    paths = {path for path in paths if not path.startswith(left_out)}
    assert [p for p in paths if not (package / p).exists() and not (ROOT / p).exists()] == []
    assert {f"kinds/{kind}/" for kind in PRESENT} <= paths
