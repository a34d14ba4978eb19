"""Run jobs on a cluster of several hosts, and break it while they write.

    python -m benchmarks.hosts

The hosts are network and mount namespaces of this machine: a client, a scheduler, two workers and
SeaweedFS, each with its own address and its own disk. They are all inside one more namespace,
which has no link to the machine's network, and which ends with this command however that ends.

It needs Linux, root, util-linux, iproute2 and `weed`. The exit code is 1 if a check fails, and 2
if it cannot run here.
"""

import argparse
import os
import shutil
import subprocess
import sys

#: When the first process of a PID namespace dies, the kernel ends all the others.
ISOLATED = [
    *("setpriv", "--pdeathsig", "KILL"),
    *("unshare", "--net", "--mount", "--pid", "--fork", "--kill-child", "--mount-proc"),
]


def obstacle():
    """Return why the hosts cannot be made here, if they cannot."""
    if sys.platform != "linux" or os.geteuid():
        return "it needs Linux, and root"
    programs = "setpriv", "unshare", "nsenter", "mount", "ip", "weed"
    if absent := [name for name in programs if not shutil.which(name)]:
        return f"PATH has no {', '.join(absent)}"
    probe = [*ISOLATED, "ip", "link", "add", "type", "veth"]
    tried = subprocess.run(probe, capture_output=True, text=True)
    return f"namespaces are refused ({tried.stderr.strip()})" if tried.returncode else None


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", default="", help="run the trials whose names hold this text")
    parser.add_argument("--inside", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.inside and os.getpid() == 1:
        from benchmarks.hosts.trials import run_trials

        return run_trials(arguments.only)
    if reason := obstacle():
        print(f"This cannot run here: {reason}.", file=sys.stderr)
        return 2
    inside = sys.executable, "-m", "benchmarks.hosts", "--inside", "--only", arguments.only
    return subprocess.run([*ISOLATED, *inside]).returncode


if __name__ == "__main__":
    sys.exit(main())
