"""Hosts on a bridge. This process is the client, and must be in namespaces of its own."""

import subprocess
from contextlib import contextmanager
from pathlib import Path

from tests.helpers.processes import Server

#: Every host has a disk of its own at this path.
DISK = Path("/run")
#: Set aside for examples (RFC 5737).
_SUBNET = "192.0.2"
_NO_SUCH_CARD = "02:00:00:00:00:ff"


def _call(line, within=()):
    subprocess.run([*within, *line.split()], check=True)


def become_client():
    _call(f"mount -t tmpfs client {DISK}")
    _call("ip link set lo up")
    _call("ip link add switch address 02:00:00:00:00:01 up type bridge")
    _call(f"ip address add {_SUBNET}.1/24 dev switch")


class Host:
    def __init__(self, name, number):
        self.name, self.address, self._started = name, f"{_SUBNET}.{number}", 0
        # This process keeps the namespaces alive while the host's servers come and go.
        keeper = "unshare", "--net", "--mount", "sh", "-c", "echo made; exec sleep infinity"
        self._keeper = subprocess.Popen(keeper, stdout=subprocess.PIPE)
        if not self._keeper.stdout.readline():
            raise OSError(f"The namespaces of {name} were refused.")
        pid = self._keeper.pid
        self._within = "nsenter", f"--target={pid}", "--net", "--mount"
        _call(f"ip link add {name} type veth peer name eth0 netns {pid}")
        _call(f"ip link set {name} master switch up")
        self.call(f"mount -t tmpfs {name} {DISK}")
        self.call(f"ip address add {self.address}/24 dev eth0")
        self.call("ip link set eth0 up")
        self.call("ip link set lo up")

    def call(self, line):
        _call(line, self._within)

    def start(self, *command, **environment):
        """Start a server on this host. Its log is on the client's disk."""
        self._started += 1
        logs = DISK / "logs" / f"{self.name}-{self._started}"
        return Server([*self._within, "env", "-C", DISK, *command], logs, **environment)


@contextmanager
def partition(one, other):
    """Lose every packet between two hosts, with no error to tell either of them."""
    ways = (one, other), (other, one)
    for host, peer in ways:
        host.call(f"ip neighbour replace {peer.address} lladdr {_NO_SUCH_CARD} dev eth0")
    try:
        yield
    finally:
        for host, peer in ways:
            host.call(f"ip neighbour delete {peer.address} dev eth0")
