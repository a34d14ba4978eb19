"""Time the cases of `benchmarks.cases`, beside their peers or another checkout.

The contenders take turns, so that a busy spell falls on all of them, and a ratio is the median of
the rounds' ratios. The exit code is 1 if a case fails, or takes over 1.10 times as long as before.
"""

import argparse
import itertools
import statistics
import subprocess
import sys
import time

from benchmarks.cases import CASES, SIZES
from benchmarks.harness import checkout
from benchmarks.rounds import measure, ratios

WORST_RATIO = 1.10


def setting(text):
    """Parse NAME=VALUE,VALUE into pairs of the name and each value."""
    name, values = text.split("=")
    return [(name, int(float(value)) if name == "n" else value) for value in values.split(",")]


def parse_arguments():
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    add = parser.add_argument
    add("cases", nargs="*", metavar="CASE", help=f"{', '.join(CASES)}; default: all")
    add("--size", choices=SIZES, default="full")
    add("--rounds", type=int, help="default: 5, 3 or 1, by the size")
    add("--before", type=checkout, metavar="PATH", help="another checkout, to compare with")
    add("--peer", action="append", dest="peers", metavar="NAME", help="only this peer")
    add("--no-peers", action="store_const", dest="peers", const=[])
    add("--set", type=setting, action="append", default=[], help="such as n=1e7 or k=3,16")
    args = parser.parse_args()
    if unknown := set(args.cases) - set(CASES):
        parser.error(f"there is no case {min(unknown)!r}: choose from {', '.join(CASES)}")
    args.cases = {name: CASES[name] for name in args.cases or CASES}
    for name, case in args.cases.items():
        if unknown := {pairs[0][0] for pairs in args.set} - {"n", *case.settings}:
            parser.error(f"{name} has no setting {min(unknown)!r}")
    if unknown := set(args.peers or ()).difference(*(case.peers for case in args.cases.values())):
        parser.error(f"these cases have no peer {min(unknown)!r}")
    return args


def show(measured):
    """Print the median times, peaks and ratios. Return whether rvdask is slower than before."""
    slower = False
    for name, runs in measured.items():
        seconds, peaks = zip(*runs, strict=True)
        ratio = ratios(measured)[name]
        line = f"  {name:<16}{statistics.median(seconds):10.4g} s{max(peaks):7.0f} MB"
        if name == "before":
            slower = ratio > WORST_RATIO
            line += f"  rvdask takes {ratio:.2f}x as long{'  SLOWER' if slower else ''}"
        elif name != "rvdask":
            line += f"  rvdask is {1 / ratio:.3g}x as fast"
        print(line, flush=True)
    return slower


def main():
    args, flagged, started = parse_arguments(), [], time.monotonic()
    for (name, case), chosen in itertools.product(args.cases.items(), itertools.product(*args.set)):
        settings = {"n": int(case.n[SIZES.index(args.size)])} | case.settings | dict(chosen)
        print(f"{name} ({case.timed}):", *(f"{k}={v}" for k, v in settings.items()), flush=True)
        try:
            if show(measure(case, settings, args.size, args.rounds, args.peers, args.before)):
                flagged.append(f"{name} is slower")
        except subprocess.CalledProcessError as error:
            print(f"  {error}")
            flagged.append(f"{name} failed")
    print(f"Done in {time.monotonic() - started:.0f} s", *flagged, sep="; ")
    return int(bool(flagged))


if __name__ == "__main__":
    sys.exit(main())
