"""Stores behind a server that misbehaves on cue, through the real s3fs, botocore and aiohttp."""

import errno
import io
import multiprocessing
import re
import threading
import time
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from importlib import import_module
from urllib.parse import parse_qsl, unquote

import fsspec
import numpy as np
import pytest
from fsspec.implementations.memory import MemoryFileSystem
from numpy.testing import assert_array_equal
from processes import DEADLINE, HOST
from stores import SMALL, bits, command, digests, undisturbed

import rvdask
from rvdask.files.store.locate import locate

URL, CHUNK = "s3://bucket/s.zarr", "s.zarr/samples/c/3/0"


class Requests(BaseHTTPRequestHandler):
    """As much of S3 as a store needs. Like many web servers, it ignores ranges."""

    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def parse_request(self):
        self.cue = None
        return super().parse_request() and not self.misbehaves("request")

    def handle_expect_100(self):
        return not self.misbehaves("expect") and super().handle_expect_100()

    def misbehaves(self, step):
        """Act on the cue for this request, and tell whether that has dealt with it."""
        path, _, self.query = self.path.partition("?")
        self.key = unquote(path).removeprefix("/bucket").lstrip("/")
        cues = self.server.cues.get((self.command, self.key))
        if not cues or (step == "expect" and cues[0] != "no go-ahead"):
            return False
        self.cue = cues.pop(0)
        if self.cue in ("slow", None):
            return False
        if self.cue not in ("no go-ahead", "no reading"):
            self.body()
        if self.cue == "cut short":
            self.wfile.write(b"HTTP/1.1 200 OK\r\nContent-Length: 99\r\n\r\na,b")
        elif isinstance(self.cue, tuple):
            self.refuse(*self.cue)
        else:
            self.server.ended.wait()
        self.close_connection = True
        return True

    def body(self):
        left, parts = int(self.headers.get("Content-Length", 0)), []
        while left and (part := self.rfile.read(min(left, 2**20))):
            left -= len(part)
            parts.append(part)
            time.sleep(0.05 if self.cue == "slow" else 0)
        return b"".join(parts)

    def answer(self, status, content=b""):
        self.send_response(status)
        self.send_header("ETag", '"tag"')
        self.send_header("Content-Length", str(len(content)))
        self.end_headers()
        self.wfile.write(content * (self.command != "HEAD"))

    def refuse(self, status, code):
        self.answer(status, f"<Error><Code>{code}</Code><Message>{code}</Message></Error>".encode())

    def do_PUT(self):
        part = dict(parse_qsl(self.query)).get("partNumber")
        self.server.objects[f"part {part}" if part else self.key] = self.body()
        self.answer(200)

    def do_POST(self):
        """Begin an upload in parts, or join them."""
        numbers = re.findall(r"<PartNumber>(\d+)", self.body().decode())
        if parts := [self.server.objects.pop(f"part {number}") for number in numbers]:
            self.server.objects[self.key] = b"".join(parts)
        self.answer(200, b"<Result><UploadId>1</UploadId><ETag>tag</ETag></Result>")

    def do_DELETE(self):
        self.server.objects.pop(self.key, None)
        self.answer(204)

    def do_GET(self):
        if self.key in self.server.objects:
            self.answer(200, self.server.objects[self.key])
        elif not self.server.may_list:  # S3 then does not even tell what is absent.
            self.refuse(403, "AccessDenied")
        elif self.key:
            self.refuse(404, "NoSuchKey")
        else:
            self.answer(200, self.listing(**dict(parse_qsl(self.query))).encode())

    do_HEAD = do_GET

    def listing(self, prefix="", delimiter="\0", **_):
        entries = set()
        for key, content in list(self.server.objects.items()):
            name, is_folder, _ = key.removeprefix(prefix).partition(delimiter)
            if key.startswith(prefix):
                folder = f"<CommonPrefixes><Prefix>{prefix}{name}/</Prefix></CommonPrefixes>"
                file = f"<Contents><Key>{key}</Key><Size>{len(content)}</Size></Contents>"
                entries.add(folder if is_folder else file)
        return f"<ListBucketResult>{''.join(sorted(entries))}</ListBucketResult>"

    def handle(self):
        with suppress(ConnectionError):
            super().handle()

    def log_message(self, *_):
        pass


@pytest.fixture(scope="module")
def listening():
    with ThreadingHTTPServer((HOST, 0), Requests) as server:
        server.ended, server.address = threading.Event(), f"http://{HOST}:{server.server_port}"
        server.options = {"endpoint_url": server.address, "key": "dummy", "secret": "dummy"}
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield server
        server.ended.set()
        server.shutdown()


@pytest.fixture
def server(listening):
    listening.objects, listening.cues, listening.may_list = {}, {}, True
    return listening


def written(server, url=URL):
    return rvdask.generate(**SMALL, out=url, storage_options=server.options).values


def stored_bits(server):
    return digests({key.removeprefix("s.zarr/"): v for key, v in server.objects.items()})


def test_each_kind_of_stall_is_tried_again(server, monkeypatch):
    monkeypatch.setenv("RVDASK_TIMEOUT", "3")
    server.cues = {
        ("PUT", CHUNK): ["no answer"],
        ("PUT", "s.zarr/samples/c/5/0"): ["no go-ahead"],
        ("GET", CHUNK): ["no answer"],
    }
    assert_array_equal(written(server), rvdask.generate(**SMALL))
    assert not any(server.cues.values())
    assert stored_bits(server) == undisturbed(SMALL)


@pytest.mark.parametrize("cue", ["no reading", "slow"])
def test_a_large_put_goes_on_for_as_long_as_its_bytes_move(server, monkeypatch, cue):
    monkeypatch.setenv("RVDASK_TIMEOUT", "4.5")  # The slow one takes 2 s, and 1.5 s is a stall.
    content = bytes(40 * 2**20)
    server.cues["PUT", CHUNK] = [cue] * (1 if cue == "no reading" else 5)
    locate(URL, server.options).write("samples/c/3/0", content)
    assert len(server.objects[CHUNK]) == len(content)
    assert len(server.cues["PUT", CHUNK]) == (0 if cue == "no reading" else 4)


def test_a_put_that_always_stalls_is_named(server, monkeypatch):
    monkeypatch.setenv("RVDASK_TIMEOUT", "0.6")
    server.cues["PUT", CHUNK] = ["no go-ahead"] * 9
    with pytest.raises(rvdask.StoreError, match=r"write .*c/3/0: .*silent .* Gave up after 0.6 s"):
        locate(URL, server.options).write("samples/c/3/0", b"rows")


def test_what_botocore_or_s3fs_would_retry_is_retried(server):
    from botocore.retries import standard

    codes = [
        *standard.ThrottledRetryableChecker._THROTTLED_ERROR_CODES,
        *standard.TransientRetryableChecker._TRANSIENT_ERROR_CODES,
        "BadDigest",
        "XAmzContentSHA256Mismatch",
    ]
    for code in codes:
        server.cues["PUT", f"s.zarr/{code}"] = [(400, code)]
        locate(URL, server.options).write(code, b"rows")
    assert not any(server.cues.values())
    assert server.objects == {f"s.zarr/{code}": b"rows" for code in codes}


def test_a_large_upload_finishes_though_every_third_part_fails(server):
    job = {"n": 7_000_000, "k": 2, "seed": 1, "exact": False}  # 112 MB, which is three parts.
    server.cues["PUT", "s.npy"] = [None, None, (500, "InternalError")] * 9
    sample = rvdask.generate(**job, out="s3://bucket/s.npy", storage_options=server.options)
    assert len(server.cues["PUT", "s.npy"]) == 27 - 4
    assert np.array_equal(np.load(io.BytesIO(server.objects["s.npy"])), sample)


def test_a_read_of_a_file_that_fails_or_breaks_off_is_tried_again(server):
    server.objects["x.csv"] = b"a,b\n1,2\n3,1\n2,6\n"
    server.cues["GET", "x.csv"] = [(503, "SlowDown"), "cut short"]
    found = rvdask.moments("s3://bucket/x.csv", storage_options=server.options)
    assert (list(found.mean), server.cues["GET", "x.csv"]) == ([2, 3], [])


@pytest.mark.parametrize("refusal", [(400, "InvalidArgument"), (403, "AccessDenied")])
def test_a_refusal_is_not_retried(server, refusal):
    server.cues["PUT", CHUNK] = [refusal] * 2
    with pytest.raises(rvdask.StoreError, match=refusal[1]):
        written(server)
    assert server.cues["PUT", CHUNK] == [refusal]


@pytest.mark.parametrize("may_list", [False, True], ids=["403 if absent", "404 if absent"])
@pytest.mark.parametrize("scheme", ["s3", "http"])
def test_a_store_is_read_without_listing_it(server, scheme, may_list):
    expected = written(server)
    server.may_list = may_list
    url = URL if scheme == "s3" else f"{server.address}/bucket/s.zarr"
    options = {"storage_options": server.options} if scheme == "s3" else {}
    assert_array_equal(rvdask.open(url, **options), expected)
    assert rvdask.verify(url, **options).ok
    assert rvdask.moments(url, **options).count == SMALL["n"]
    with pytest.raises(
        rvdask.StoreError, match="no store" if may_list else "Denied|Forbidden"
    ) as e:
        rvdask.open(url.replace("s.zarr", "absent.zarr"), **options)
    assert "Gave up" not in str(e.value)


def test_a_web_server_that_stalls_or_is_busy_is_asked_again(server, monkeypatch):
    expected = written(server)
    monkeypatch.setenv("RVDASK_TIMEOUT", "3")
    server.cues["GET", CHUNK] = [(503, "Busy"), "no answer"]
    assert_array_equal(rvdask.open(f"{server.address}/bucket/s.zarr"), expected)
    assert not server.cues["GET", CHUNK]


def test_a_forked_child_reads_and_writes_after_its_parent(server):
    def child():
        assert_array_equal(handle.values, expected)
        assert_array_equal(written(server, "s3://bucket/child.zarr"), expected)

    expected, handle = written(server), rvdask.open(URL, storage_options=server.options)
    process = multiprocessing.get_context("fork").Process(target=child, daemon=True)
    process.start()
    process.join(DEADLINE)
    assert process.exitcode == 0


def test_the_scheme_local_is_a_folder(cli, out):
    assert cli(*command(SMALL, f"local://{out}")).code == 0
    assert bits(out) == undisturbed(SMALL)
    assert rvdask.moments(f"local://{out}").count == SMALL["n"]


@pytest.mark.parametrize("url", ["memory://s.zarr", "memory://s.csv"])
def test_a_command_refuses_to_write_into_its_own_memory(cli, out, url):
    cli(*command(SMALL, out))
    for ran in cli(*command(SMALL, url)), cli("export", out, url):
        assert (ran.code, "nothing would be kept" in ran.err) == (2, True)


@pytest.mark.parametrize("dry_run", [None, True])
@pytest.mark.parametrize("scheme", ["http", "simplecache::http"])
def test_a_place_that_cannot_hold_a_store_is_refused_at_once(cli, server, scheme, dry_run):
    url = f"{server.address}/bucket/s.zarr".replace("http", scheme)
    ran = cli(*command(SMALL, url, dry_run=dry_run))
    assert (ran.code, "cannot be written through" in ran.err) == (2, True)
    assert not server.objects


class HttpError(Exception):
    """As gcsfs raises it."""

    def __init__(self, code):
        self.code = code


@pytest.mark.parametrize(
    ("error", "is_retried"),
    [
        (OSError("Forbidden: b/o\nNo access"), False),
        (HttpError(401), False),
        (HttpError("429"), True),
        (HttpError(503), True),
        (OSError(errno.EHOSTUNREACH, "No route to host"), True),
    ],
    ids=repr,
)
def test_the_errors_of_other_file_systems(monkeypatch, tmp_path, error, is_retried):
    def failing_once(*_, **__):
        monkeypatch.undo()
        raise error

    monkeypatch.setattr(MemoryFileSystem, "pipe_file", failing_once)
    with suppress(rvdask.InputError):
        rvdask.generate(**SMALL, out=f"memory://{tmp_path}")
    assert fsspec.filesystem("memory").exists(f"{tmp_path}/zarr.json") == is_retried


def test_overwrite_does_not_rely_on_a_copy_that_may_only_have_begun(monkeypatch, tmp_path):
    class Azure(MemoryFileSystem):
        protocol = "az"

        @classmethod
        def _strip_protocol(cls, path):
            return super()._strip_protocol(path.removeprefix("az://"))

        def cp_file(self, source, target):
            self.pipe_file(target, b"")  # The blob is empty while its copy is pending.

    monkeypatch.setitem(import_module("fsspec.registry")._registry, "az", Azure)
    url = f"az://{tmp_path}/s.zarr"
    rvdask.generate(9, k=2, out=url)
    assert_array_equal(rvdask.generate(**SMALL, out=url, overwrite=True), rvdask.generate(**SMALL))
    assert rvdask.verify(url).ok
