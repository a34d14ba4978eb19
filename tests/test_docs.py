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


@pytest.fixture
def beside_jobs(cli):
    shutil.copytree(ROOT / "jobs", "jobs")


def blocks_of(page):
    return re.findall(r"^```(\w*)\n(.*?)^```", page.read_text(), re.M | re.S)


def code_of(page):
    """Return the code that a page runs, with that of the job files which it names."""
    code = "".join(block for language, block in blocks_of(page) if language in ("python", "bash"))
    return code + "".join(job.read_text() for job in JOBS if f"jobs/{job.name}" in code)


def case(path, code):
    return pytest.param(path, marks=needs(*kinds_in(code)), id=path.name)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.M)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.usefixtures("beside_jobs")
@pytest.mark.parametrize("page", [case(page, code_of(page)) for page in PAGES])
def test_a_pages_examples_run(page, cli):
    namespace = {}
    for language, block in blocks_of(page):
        if language == "python":
            exec(compile(block, page.name, "exec"), namespace)
        elif language == "toml":
            tomllib.loads(block)
        elif language == "bash":
            for line in re.findall(r"^rvdask (.*)", block.replace("\\\n", " "), re.M):
                ran, wanted = (
                    cli(*shlex.split(line, comments=True)),
                    re.search(r"# exit (\d)", line),
                )
                assert ran.code == (int(wanted[1]) if wanted else 0), (line, ran.err)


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
        assert cli(*run, "--dry-run").json["status"] == "planned"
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
