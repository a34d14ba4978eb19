"""Describes what programs can rely on: signatures, attributes, flags, JSON keys and jobs.

    python tests/releases/interface.py

records the description for this version. Run it once for each release, and never replace one.
"""

import contextlib
import inspect
import io
import json
import shlex
import tempfile
from pathlib import Path

import click
import numpy as np

import rvdask
from rvdask.cli import main

#: Command lines that are run in this order, in an empty folder.
COMMANDS = [
    "generate -n 64 --cov 7,-3;-3,7 --mean 1,2 --seed 1 --key k -o plain.zarr",
    "generate -n 64 -k 40 --corr 0.5 --dtype float32 --no-exact --seed 1 -o wide.zarr",
    "generate -n 32 -k 3 --batches 3 --exact --sampler systematic --forced 2 --flip 1 "
    "--antithetic --method cholesky --ddof 0 --df 9 --chunk-rows 64 --seed 1 -o drawn.zarr",
    "generate -n 99 -k 2 --marginals uniform --rank-corr 0.5 --seed 1 -o ranked.zarr",
    "generate -n 9 -k 2 --dry-run",
    "simplex -n 9 --states 4 --law normal --sigma 0.05 --nonzeros 3 --seed 1 -o simplex.zarr",
    "markov -n 9 --around .9,.1;0,1 --concentration 50 --seed 1 -o markov.zarr",
    "export plain.zarr plain.csv",
    "generate -n 9 --like plain.csv --corr 0.25 --seed 1 -o like.zarr",
    "correct table.csv --corr 0.5 --weights w --columns a,b --dropna -o corrected.zarr",
    "run plain.zarr",
    "verify plain.zarr",
    "report plain.zarr --html plain.html",
    "check --corr 1,1,0;1,1,1;0,1,1",
    "repair 1,1,0;1,1,1;0,1,1 -o repaired.csv",
    "generate -n 0",
    "generate -n 64 -k 3 --sampler direct --seed 1 -o direct.rvd",
    "verify direct.rvd",
    "generate -n 64 -k 2 --batches 4 --exact --ddof 0 --tail 0.9 --loss 1,2 --seed 1 -o tail.zarr",
    "estimate tail.zarr --model 1,2 --quantiles 0.9 --shortfall 0.9 --above 3",
    "generate -n 64 --loadings 0.3;0.5;0.7 --seed 1 -o factors.zarr",
    "generate -n 64 -k 2 --skew 0.5 --kurtosis 1 --seed 1 -o shaped.zarr",
    "generate -n 64 --marginals binary --mean 0.25,0.5 --corr 0.2 --seed 1 -o binary.zarr",
    'generate -n 9 -k 2 --groups \'{"a":{},"b":{"n":12}}\' --seed 1 -o groups.zarr',
    "report groups.zarr",
    "paths -n 256 --times 3 --sd 1,2 --seed 1 -o paths.zarr",
    "correct plain.csv --corr 0.5 --method reorder -o reordered.zarr",
]
TABLE = "a,b,w,tag\n1,2,1,p\n2,1,2,q\n4,5,1,r\n7,3,3,s\n,1,1,t\n"


def describe():
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        Path("table.csv").write_text(TABLE)
        printed = {line: sorted(keys_of(json_of(line))) for line in COMMANDS}
        stores = sorted(Path().glob("*.zarr"))
        return {
            "names": sorted(rvdask.__all__),
            "signatures": signatures(),
            "attributes": attributes(),
            "flags": flags(),
            "json": printed,
            "files": {store.name: files_of(store) for store in stores},
            "jobs": {store.name: job_of(store) for store in stores},
        }


def signatures():
    """Describe each parameter by its name, its kind, its default and, if it has one, its place."""
    public = {name: getattr(rvdask, name) for name in rvdask.__all__}
    return {
        name: [
            f"{'' if p.kind is p.KEYWORD_ONLY else place} {p.name} {p.kind.name} {p.default!r}"
            for place, p in enumerate(inspect.signature(function).parameters.values())
        ]
        for name, function in public.items()
        if inspect.isfunction(function)
    }


def attributes():
    results = (
        rvdask.read_target(k=2),
        rvdask.moments(np.eye(3)),
        rvdask.verify("plain.zarr"),
        rvdask.report("plain.zarr"),
        answer := rvdask.estimate([1, 2], "tail.zarr"),
        answer.mean,
    )
    found = {type(r).__name__: [name for name in dir(r) if name[0] != "_"] for r in results}
    return found | {"DataArray.attrs": sorted(rvdask.open("corrected.zarr").attrs)}


def flags():
    context = click.Context(main.rvdask)
    commands = {n: main.rvdask.get_command(context, n) for n in main.rvdask.list_commands(context)}
    return {
        name: [flag for param in command.params for flag in param.opts + param.secondary_opts]
        for name, command in commands.items()
    }


def json_of(line):
    with contextlib.redirect_stdout(io.StringIO()) as out:
        main.invoke([*shlex.split(line), "--json", "--quiet"])
    return json.loads(out.getvalue())


def keys_of(value, prefix=""):
    if isinstance(value, list):
        return set().union(*(keys_of(item, prefix) for item in value))
    items = value.items() if isinstance(value, dict) else ()
    return {key for name, item in items for key in {prefix + name} | keys_of(item, f"{name}.")}


def files_of(store):
    return sorted(path.relative_to(store).as_posix() for path in store.rglob("*") if path.is_file())


def job_of(store):
    """Return a store's job in order, with floats cut to the digits that every machine gives."""
    text = rvdask.open(store).attrs["rvdask_job"]
    job = json.loads(text, parse_float=lambda number: round(float(number), 11) + 0.0)
    return [[name, value] for name, value in job.items() if name != "input"]


if __name__ == "__main__":
    record = Path(__file__).parent / f"interface-{rvdask.__version__}.json"
    if record.exists():
        raise SystemExit(f"{record.name} exists, and must stay as it is.")
    record.write_text(json.dumps(describe(), indent=1) + "\n")
