"""What a release gave its users is kept for good: its interface, its jobs and its files."""

import json
from pathlib import Path

import pytest
from releases.interface import describe

RELEASES = Path(__file__).parent / "releases"


@pytest.fixture(scope="module")
def current():
    return describe()


@pytest.fixture(params=sorted(RELEASES.glob("interface-*.json")), ids=lambda path: path.stem)
def released(request):
    return json.loads(request.param.read_text())


def test_every_public_name_is_kept(released, current):
    assert set(released["names"]) <= set(current["names"])


@pytest.mark.parametrize("part", ["signatures", "attributes", "flags", "json"])
def test_nothing_is_taken_away(released, current, part):
    lost = {name: set(had) - set(current[part][name]) for name, had in released[part].items()}
    assert {name: missing for name, missing in lost.items() if missing} == {}


@pytest.mark.parametrize("part", ["jobs", "files"])
def test_a_command_gives_the_same_job_and_the_same_files(released, current, part):
    assert {name: current[part][name] for name in released[part]} == released[part]
