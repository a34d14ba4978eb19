"""Write the tables of options in docs/reference/options.md from their definitions in the code.

python docs/option_tables.py
"""

import re
from pathlib import Path

import rvdask
from rvdask.options import OPTIONS, in_groups
from rvdask.options.signatures import options_of

PAGE = Path(__file__).parent / "reference/options.md"
START = "<!-- Written by `python docs/option_tables.py`, from rvdask/options. Do not edit. -->\n"
END = "<!-- End of the generated tables. -->\n"
#: The page that explains each group of options.
EXPLAINED_IN = {
    "Size": "samplers.md#batches-and-standard-errors",
    "Target": "targets.md",
    "Factors": "kinds/factors.md",
    "Distributions": "kinds/marginals.md",
    "Four moments": "kinds/moments.md",
    "Tables": "targets.md#tables-of-data",
    "Groups": "groups.md",
    "Matching": "kinds/correct.md",
    "Sampling": "samplers.md",
    "Tail": "estimate.md#sampling-the-tail",
    "Paths": "kinds/paths.md",
    "Probabilities": "kinds/probabilities.md",
    "Estimate": "estimate.md",
    "Output": "export.md",
    "Execution": "cluster.md",
}


def meaning(option):
    """Return an option's help, with its choices and its default."""
    choices = option.kind.metavar.split("|") if option.kind.python.startswith("{") else []
    listed = f" One of {', '.join(f'`{choice}`' for choice in choices)}." if choices else ""
    # Markdown would take the stars of 2**26 for emphasis.
    return option.describe(lambda value: f"`{value}`").replace("*", r"\*") + listed


def row(name):
    """Return an option's row, with the other meanings that it has in some functions."""
    parts = [meaning(OPTIONS[name])]
    for function in (rvdask.correct, rvdask.paths, rvdask.estimate):
        own = options_of(function).get(name, OPTIONS[name])
        if own.help != OPTIONS[name].help:
            parts.append(f"In `{function.__name__}`: {own.help}")
    return f"| `{name}` | {'<br>'.join(parts)} |\n"


def table(group):
    heading = f"### [{group}]({EXPLAINED_IN[group]})\n\n| Option | Meaning |\n|---|---|\n"
    return heading + "".join(map(row, in_groups(group)))


def updated_page():
    """Return the page's text with its tables brought up to date."""
    groups = dict.fromkeys(option.group for option in OPTIONS.values())
    before, _, after = re.split(f"{re.escape(START)}|{END}", PAGE.read_text(encoding="utf-8"))
    return "\n".join([before + START, *map(table, groups), END + after])


if __name__ == "__main__":
    PAGE.write_text(updated_page(), encoding="utf-8")
