"""What the hosts run: Dask's own commands, and SeaweedFS."""

import json
import shutil
import sys

import s3fs

from benchmarks.hosts.network import DISK, Host
from tests.helpers.processes import S3Server

#: The scheduler drops a worker that is silent for so many seconds. Dask's default is 300.
WORKER_TTL = 10


class Cluster:
    def __init__(self):
        self.host = Host("scheduler", 2)
        self.worker_hosts = Host("worker-a", 3), Host("worker-b", 4)
        self.address, self.workers = f"tcp://{self.host.address}:8786", {}
        ttl = {"DASK_DISTRIBUTED__SCHEDULER__WORKER_TTL": f"{WORKER_TTL}s"}
        self._scheduler = self._dask(self.host, "scheduler", **ttl)
        for host in self.worker_hosts:
            self.start_worker(host)

    def start_worker(self, host):
        """Start a worker, in place of the host's last one."""
        if host in self.workers:
            self.workers[host].kill()
        worker = self._dask(host, "worker", self.address, "--no-nanny", "--nthreads", 1)
        self.workers[host] = worker.ready_when(lambda: "Registered to" in worker.log)

    def _dask(self, host, *words, **environment):
        flags = "--host", host.address, "--no-dashboard"
        return host.start(sys.executable, "-m", "dask", *words, *flags, **environment)


class Storage:
    """All of SeaweedFS in one process: its master, volume, filer and S3 servers."""

    def __init__(self):
        self.host = Host("storage", 5)
        # Its sockets go to /tmp whatever the flags say, and the program itself may be there.
        self.host.call(f"cp {shutil.which('weed')} {DISK}")
        self.host.call("mount -t tmpfs sockets /tmp")
        key, secret = S3Server.KEY, S3Server.SECRET
        endpoint = f"http://{self.host.address}:8333"
        self.options = {"endpoint_url": endpoint, "key": key, "secret": secret}
        self.files = s3fs.S3FileSystem(use_listings_cache=False, **self.options)
        self.start()

    def start(self):
        flags = {
            "dir": ".",
            "ip": self.host.address,
            "master.telemetry": "false",
            "master.raftHashicorp": "true",
            "volume.minFreeSpace": 0,
            "s3": "true",
            "s3.port.iceberg": 0,
        }
        self.server = self.host.start(
            *("./weed", "-logdir=.", "server", *(f"-{k}={v}" for k, v in flags.items())),
            AWS_ACCESS_KEY_ID=self.options["key"],
            AWS_SECRET_ACCESS_KEY=self.options["secret"],
            WEED_MASTER_VOLUME_GROWTH_COPY_1="1",
        )
        self.server.ready_when(lambda: "Start Seaweed S3 API" in self.server.log)
        self.server.ready_when(self._stores)

    def flags(self, name):
        """Return the flags of a job that writes a store here."""
        return "-o", self.url(name), "--storage-options", json.dumps(self.options)

    def url(self, name):
        return f"s3://{S3Server.BUCKET}/{name}.zarr"

    def _stores(self):
        try:
            self.files.makedirs(S3Server.BUCKET, exist_ok=True)
            for _ in range(2):  # A new master takes one object, then warms up for 15 s.
                self.files.pipe_file(f"{S3Server.BUCKET}/ready", b"yes")
        except Exception:  # botocore's faults of the connection are no OSError.
            return False
        return True
