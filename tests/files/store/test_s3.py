"""Stores on a real S3 server, SeaweedFS: the same guarantees as in a folder."""

import asyncio
import gzip
import io
import json
import logging
import os
import shlex
import shutil
import signal
import socket
import time
import traceback
from concurrent.futures import ThreadPoolExecutor
from threading import Barrier, Event, current_thread, main_thread

import numpy as np
import pytest
from aiobotocore.httpsession import AIOHTTPSession
from botocore.exceptions import ConnectionClosedError
from oracle import read
from processes import HOST, DaskCluster, Run, S3Server, at, wait_until
from stores import LARGE, SMALL, assert_unfinished, command, digests, readings, undisturbed

import rvdask
from rvdask.files.store.locate import locate
from rvdask.files.store.remote import Bucket

pytestmark = pytest.mark.slow

WRITING = "rvdask.files.store.remote:Bucket.write"


@pytest.fixture(scope="module", autouse=True)
def starting(tmp_path_factory):
    with S3Server(tmp_path_factory.mktemp("s3")) as server:
        if shutil.which("weed"):
            server.start_storage()
        yield server


@pytest.fixture(scope="module")
def s3(starting):
    if not shutil.which("weed"):
        missing = pytest.fail if os.environ.get("RVDASK_TEST_S3") == "required" else pytest.skip
        missing("SeaweedFS is absent: `weed` is not on PATH (conda-forge has it, as seaweedfs)")
    starting.start()
    return starting


class Remote:
    """One store on the server."""

    def __init__(self, s3, name):
        self.s3, self.url = s3, f"s3://{s3.BUCKET}/{name}.zarr"
        self.options = {"storage_options": s3.options}

    def command(self, job, **options):
        return command(job, self.url, storage_options=json.dumps(self.s3.options), **options)

    def files(self):
        """Return what the store holds, less the empty objects that stand for folders."""
        found = self.s3.files.find(self.url, detail=True)
        paths = [path for path, entry in found.items() if entry["size"]]
        contents = self.s3.files.cat(paths) if paths else {}
        return {path.partition(".zarr/")[2]: content for path, content in contents.items()}

    def bits(self):
        return digests(self.files())


@pytest.fixture
def remote(s3, tmp_path):
    return Remote(s3, tmp_path.name)


def assert_no_credential(*texts):
    for text in texts:
        assert S3Server.KEY not in text
        assert S3Server.SECRET not in text


# These two need no SeaweedFS, and come first so that it warms up meanwhile.
@pytest.mark.parametrize(
    ("flag", "suffix"), [("--out", ".parquet"), ("--like", ".csv"), ("--like", ".parquet")]
)
def test_a_file_on_a_silent_server_is_given_up(cli, monkeypatch, flag, suffix):
    monkeypatch.setenv("RVDASK_TIMEOUT", "0.2")
    words = ["--like", f"s3://samples/a{suffix}", "--out", "a.zarr"]
    if flag == "--out":
        words = ["-k", 2, "--out", words[1]]
    with socket.create_server((HOST, 0)) as silent:
        endpoint = f"http://{HOST}:{silent.getsockname()[1]}"
        options = {"endpoint_url": endpoint, "key": S3Server.KEY, "secret": S3Server.SECRET}
        stopped = cli("generate", "-n", 9, *words, "--storage-options", json.dumps(options))
    assert (stopped.code, "timeout" in stopped.err) == (3, True)


@pytest.mark.parametrize(
    "spelling",
    ["--storage-options {}", "--storage-options={}", "--set storage-options={}"],
)
def test_a_silent_server_ends_in_an_error_that_shows_no_credential(cli, monkeypatch, spelling):
    monkeypatch.setenv("RVDASK_TIMEOUT", "0.2")
    url = "s3://samples/a.zarr"
    words = ["run", url] if "--set" in spelling else command(SMALL, url)
    with socket.create_server((HOST, 0)) as silent:
        endpoint = f"http://{HOST}:{silent.getsockname()[1]}"
        options = json.dumps(
            {"endpoint_url": endpoint, "key": S3Server.KEY, "secret": S3Server.SECRET}
        )
        stopped = cli(*words, *(word.format(options) for word in spelling.split()), "--json")
    assert stopped.code == 3
    assert "Gave up after 0.2 s" in stopped.err
    assert_no_credential(stopped.out, stopped.err)


def test_a_parquet_file_is_fetched_about_once(s3, tmp_path, monkeypatch):
    import pandas as pd
    import s3fs.core

    rows, url = np.random.default_rng(1).normal(size=(100_000, 8)), f"s3://{s3.BUCKET}/wide.parquet"
    pd.DataFrame(rows).add_prefix("x").to_parquet(path := tmp_path / "wide.parquet")
    s3.files.put_file(str(path), url)
    fetch, sizes = s3fs.core.S3File._fetch_range, []

    def counted(self, start, end):
        sizes.append(len(content := fetch(self, start, end)))
        return content

    monkeypatch.setattr(s3fs.core.S3File, "_fetch_range", counted)
    found = rvdask.moments(url, storage_options=s3.options)
    np.testing.assert_allclose(found.cov, np.cov(rows.T), atol=1e-13, rtol=0)
    assert 1 <= sum(sizes) / path.stat().st_size < 1.1


def test_a_store_has_the_bits_of_a_folder_and_no_credential(cli, remote, caplog):
    caplog.set_level(logging.DEBUG, "rvdask")
    runs = [cli(*remote.command(LARGE), "--json") for _ in range(2)]
    assert [run.json["status"] for run in runs] == ["written", "unchanged"]
    assert remote.bits() == undisturbed(LARGE)
    opened = rvdask.open(remote.url, **remote.options)
    np.testing.assert_array_equal(read(remote.url, **remote.options), opened)
    assert_no_credential(
        *(run.out + run.err for run in runs), caplog.text, repr(opened), repr(opened.attrs)
    )


def test_damage_is_named_and_mended_with_credentials_from_the_environment(
    cli, s3, remote, monkeypatch
):
    monkeypatch.setenv("AWS_ENDPOINT_URL", s3.endpoint)
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", s3.KEY)
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", s3.SECRET)
    assert cli(*command(SMALL, remote.url)).code == 0
    s3.files.rm_file(f"{remote.url}/samples/c/1/0")
    s3.files.pipe_file(f"{remote.url}/samples/c/2/0", b"")
    found = cli("verify", remote.url, "--json").json
    assert [problem[:21] for problem in found["problems"]] == [
        "samples/c/1/0 is lost",
        "samples/c/2/0 is torn",
    ]
    assert cli(*shlex.split(found["mend"])[1:], "--json").json["chunks_written"] == 2
    assert remote.bits() == undisturbed(SMALL)
    s3.files.pipe_file(f"{remote.url}/_rvdask/receipts/c/0/0", b"")
    with pytest.raises(rvdask.StoreError, match="receipts/c/0/0 is lost or damaged"):
        rvdask.open(remote.url).compute()


@pytest.mark.parametrize("step", ["write", "_remove", "transfer"])
def test_an_overwrite_that_is_stopped_leaves_a_whole_sample(cli, remote, monkeypatch, step):
    old = rvdask.generate(**SMALL | {"seed": 2}, out=remote.url, **remote.options).values
    original = getattr(Bucket, step)

    def stopping(self, key, *rest):
        original(self, key, *rest)
        if key.endswith(
            "receipts/zarr.json" if step == "_remove" else ("samples/c", "samples/c/4/0")
        ):
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Bucket, step, stopping)
        assert cli(*remote.command(SMALL, overwrite=True, scheduler="synchronous")).code == 3
    seen = readings(remote.url, **remote.options)
    whole = old if step == "write" else rvdask.generate(**SMALL).values
    assert ("rvdask" in seen, "xarray" in seen) == (True, step == "write")
    assert all(np.array_equal(values, whole) for values in seen.values())
    assert rvdask.verify(remote.url, **remote.options).ok
    assert cli(*remote.command(SMALL, overwrite=True), "--json").json["status"] == "resumed"
    assert remote.bits() == undisturbed(SMALL)


def test_an_overwrite_moves_a_chunk_that_the_server_does_not_list(s3, remote, monkeypatch):
    rvdask.generate(**SMALL | {"seed": 2, "n": 1500}, out=remote.url, **remote.options)
    find = type(s3.files)._find

    async def forgetful(*arguments, **options):
        found = await find(*arguments, **options)
        return [path for path in found if not path.endswith("store/samples/c/4/0")]

    with monkeypatch.context() as patch:
        patch.setattr(type(s3.files), "_find", forgetful)
        rvdask.generate(**SMALL, out=remote.url, overwrite=True, **remote.options)
    assert rvdask.verify(remote.url, **remote.options).ok
    assert len(s3.files.find(f"{remote.url}/samples/c")) == 10  # None of the old sample's is left.


def test_a_recipe_is_written_kept_and_read_there(s3, remote):
    url, job = remote.url.replace(".zarr", ".rvd"), {"n": 50, "k": 2, "seed": 1}
    values = rvdask.generate(**job, out=url, **remote.options).values
    assert (rvdask.run(url, **remote.options).values == values).all()
    assert rvdask.verify(url, **remote.options).ok
    assert_no_credential(s3.files.cat_file(url).decode())
    with pytest.raises(rvdask.InputError, match="recipe of a different job"):
        rvdask.run(url, n=51, **remote.options)


def test_overwrite_removes_the_old_job_and_nothing_else(cli, s3, remote):
    neighbour = f"{remote.url}/samples-of-mine.txt"
    assert cli(*remote.command(SMALL, chunk_rows=75)).code == 0
    s3.files.pipe_file(neighbour, b"mine")
    assert "chunk_rows is 75 there" in cli(*remote.command(SMALL)).err
    assert cli(*remote.command(SMALL, overwrite=True)).code == 0
    assert s3.files.cat_file(neighbour) == b"mine"
    s3.files.rm_file(neighbour)
    assert remote.bits() == undisturbed(SMALL)


def test_a_killed_writers_lease_is_waited_out(cli, remote, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setenv("RVDASK_TIMEOUT", "4")
        killed = Run(*remote.command(SMALL), first=at(WRITING, naming="samples/c/4/")).end()
    assert killed.code == -signal.SIGKILL
    assert_unfinished(remote.url, **remote.options)
    resumed = cli(*remote.command(SMALL), "--json")
    assert resumed.json["status"] == "resumed"
    assert "Waiting up to 2 s" in resumed.err
    assert resumed.json["seconds"] >= 2
    assert remote.bits() == undisturbed(SMALL)


def test_a_second_run_is_refused_while_the_lease_is_renewed(cli, remote, monkeypatch):
    monkeypatch.setenv("RVDASK_TIMEOUT", "8")
    with locate(remote.url, remote.s3.options).claim() as claim:
        refused = cli(*remote.command(SMALL))
        assert claim.holds()
    assert (refused.code, "Another run is writing" in refused.err) == (3, True)
    assert remote.files() == {}
    released = cli(*remote.command(SMALL))
    assert (released.code, "Waiting" in released.err) == (0, False)


def test_of_newcomers_at_the_same_instant_one_gets_the_lease(remote, monkeypatch):
    rivals, bucket = Barrier(4), locate(remote.url, remote.s3.options)
    create = bucket.create

    def together(*arguments):
        rivals.wait()
        create(*arguments)
        rivals.wait()

    def contend(_):
        try:
            with bucket.claim():
                rivals.wait()
        except rvdask.StoreError as error:
            rivals.wait()
            return str(error)[:22]
        return "won"

    monkeypatch.setattr(bucket, "create", together)
    with ThreadPoolExecutor(4) as pool:
        assert sorted(pool.map(contend, range(4))) == ["Another run is writing"] * 3 + ["won"]


def test_a_slow_newcomer_does_not_get_the_claim_that_a_successor_removed(s3, remote, monkeypatch):
    bucket = locate(remote.url, s3.options)
    create = bucket.create

    def late(*arguments):
        s3.files.pipe_file(f"{remote.url}/_rvdask/claim-1", b"another")
        create(*arguments)

    monkeypatch.setattr(bucket, "create", late)
    with pytest.raises(rvdask.StoreError, match="Another run is writing"), bucket.claim():
        pass


def test_of_two_runs_at_once_one_wins(remote, monkeypatch):
    monkeypatch.setenv("RVDASK_TIMEOUT", "16")
    runs = {seed: Run(*remote.command(SMALL, seed=seed)) for seed in (1, 2)}
    codes = {seed: run.end().code for seed, run in runs.items()}
    assert sorted(codes.values()) in ([0, 2], [0, 3])
    assert remote.bits() == undisturbed(SMALL, seed=min(codes, key=codes.get))


def test_a_writer_that_was_paused_past_its_lease_writes_no_more(cli, remote, monkeypatch):
    pause = at(WRITING, send=signal.SIGSTOP, naming="samples/c/4/", after=True)
    with monkeypatch.context() as patch:
        patch.setenv("RVDASK_TIMEOUT", "3")
        sleeper = Run(*remote.command(SMALL, scheduler="synchronous"), first=pause).paused()
    successor = cli(*remote.command(SMALL, seed=2, overwrite=True))
    sleeper.send(signal.SIGCONT)
    woken = sleeper.end()
    assert (successor.code, woken.code) == (0, 3)
    assert "no longer holds" in woken.err
    found = remote.bits()
    found.pop("_rvdask/claim-pulse", None)  # If it was paused in the middle of a beat.
    assert found == undisturbed(SMALL, seed=2)


@pytest.mark.parametrize(
    ("call", "naming"), [("cat_file", "claim-0"), ("find", "samples")], ids=["check", "listing"]
)
def test_a_writer_that_was_frozen_awaiting_an_answer_changes_nothing(
    s3, remote, monkeypatch, call, naming
):
    def answer_late(path, **options):
        try:
            return original(path, **options)
        finally:
            if path.endswith(naming) and current_thread() is main_thread():
                monkeypatch.undo()
                s3.files.rm_file(f"{remote.url}/{claim.key}")  # As a successor does.
                time.sleep(0.3)

    def change():
        claim.check()
        if call == "find":
            claim.backend.delete("samples")
        else:
            claim.backend.write("samples/c/0/0", b"late")

    s3.files.pipe_file(f"{remote.url}/samples/c/0/0", b"the successor's")
    monkeypatch.setenv("RVDASK_TIMEOUT", "2")
    with locate(remote.url, s3.options).claim() as claim:
        system = claim.backend._connect()[0]
        original = getattr(system, call)
        monkeypatch.setattr(system, call, answer_late)
        with pytest.raises(rvdask.StoreError, match="no longer holds"):
            change()
    assert remote.files()["samples/c/0/0"] == b"the successor's"


def test_a_late_beat_does_not_bring_a_lost_lease_back(s3, remote, monkeypatch):
    def write_after_a_takeover(bucket, key, content):
        monkeypatch.undo()
        s3.files.rm_file(f"{remote.url}/_rvdask/claim-0")
        bucket.write(key, content)
        beaten.set()

    beaten = Event()
    monkeypatch.setenv("RVDASK_TIMEOUT", "5")
    monkeypatch.setattr(Bucket, "write", write_after_a_takeover)
    with locate(remote.url, s3.options).claim() as claim:
        wait_until(beaten.is_set, "a beat")
        assert not claim.holds()


def test_a_write_is_not_tried_again_once_the_lease_is_lost(s3, remote, monkeypatch):
    def lose_the_link_and_the_lease(*_, **__):
        monkeypatch.undo()
        s3.files.rm_file(f"{remote.url}/{claim.key}")  # As a successor does.
        raise ConnectionResetError

    with locate(remote.url, s3.options).claim() as claim:
        monkeypatch.setattr(claim.backend._connect()[0], "_pipe_file", lose_the_link_and_the_lease)
        with pytest.raises(rvdask.StoreError, match="no longer holds"):
            claim.backend.write("zarr.json", b"late")
    assert "zarr.json" not in remote.files()


@pytest.mark.parametrize("event", ["another run's file", "a lost answer"])
def test_an_upload_replaces_no_file_that_came_meanwhile(s3, remote, monkeypatch, event):
    async def disturbed(session, request):
        if request.method != "PUT":
            return await send(session, request)
        monkeypatch.undo()
        if event == "another run's file":
            await asyncio.to_thread(s3.files.pipe_file, url, b"theirs")
            return await send(session, request)
        await (await send(session, request)).content
        raise ConnectionClosedError(endpoint_url=request.url)

    url, send = f"{remote.url}.npy", AIOHTTPSession.send
    monkeypatch.setattr(AIOHTTPSession, "send", disturbed)
    if event == "a lost answer":
        sample = rvdask.generate(**SMALL, out=url, **remote.options)
        np.testing.assert_array_equal(np.load(io.BytesIO(s3.files.cat_file(url))), sample)
    else:
        with pytest.raises(rvdask.InputError, match="exists"):
            rvdask.generate(**SMALL, out=url, **remote.options)
        assert s3.files.cat_file(url) == b"theirs"


def test_an_input_is_read_or_refused_by_name(s3, remote):
    url = f"{remote.url}.csv.gz"
    s3.files.pipe_file(url, gzip.compress(b"a,b\n1,2\n3,1\n2,6\n"))
    sample = rvdask.generate(10, like=url, seed=1, **remote.options)
    np.testing.assert_allclose(sample.mean("sample"), [2, 3], rtol=1e-14)
    with pytest.raises(rvdask.InputError, match="There is no file"):
        rvdask.generate(10, like=f"{url}.absent.csv", **remote.options)
    with pytest.raises(rvdask.InputError, match="Forbidden"):
        rvdask.generate(10, like=url, storage_options=s3.options | {"secret": "wrong"})


def test_the_server_is_stopped_and_started_again(cli, s3, remote, tmp_path, monkeypatch):
    """One run outlasts the outage. The other gives up, and resumes afterwards."""
    pause = at(WRITING, send=signal.SIGSTOP, naming="samples/c/4/")
    other = Remote(s3, f"{tmp_path.name}-hasty")
    monkeypatch.setenv("RVDASK_TIMEOUT", "100")
    patient = Run(*remote.command(SMALL), first=pause)
    monkeypatch.setenv("RVDASK_TIMEOUT", "2")
    hasty = Run(*other.command(SMALL), first=pause)
    for run in (patient, hasty):
        run.paused()
    s3.kill()
    try:
        for run in (patient, hasty):
            run.send(signal.SIGCONT)
        stopped = hasty.end()
    finally:
        s3.start()
    assert stopped.code == 3
    assert "Gave up after 2 s" in stopped.err
    assert "To resume: rvdask generate" in stopped.err
    assert_no_credential(stopped.out, stopped.err)
    assert patient.end().json["status"] == "written"
    monkeypatch.delenv("RVDASK_TIMEOUT")
    assert cli(*other.command(SMALL), "--json").json["status"] == "resumed"
    assert remote.bits() == other.bits() == undisturbed(SMALL)


def test_workers_write_to_the_server_and_log_no_credential(cli, s3, remote, tmp_path):
    with DaskCluster(tmp_path) as cluster:
        (worker,) = cluster.add_workers()
        words = remote.command(SMALL, scheduler=cluster.address)
        pause = at("rvdask.files.store.writer:Writer.begin", send=signal.SIGSTOP, after=True)
        run = Run(*words, first=pause).paused()
        s3.files.rm_file(f"{remote.url}/_rvdask/claim-0")  # So that a task fails, and is logged.
        run.send(signal.SIGCONT)
        assert "no longer holds" in run.end().err
        wait_until(lambda: "no longer holds" in worker.log, "the worker's log")
        assert cli(*words, "--json").json["status"] == "resumed"
        assert_no_credential(worker.log, cluster.scheduler.log)
    assert remote.bits() == undisturbed(SMALL)


@pytest.mark.parametrize(
    ("url", "changes", "message"),
    [
        ("s3://samples/a.zarr", {"secret": f"{S3Server.SECRET}-old"}, "signature"),
        ("s3://samples/a.zarr", {"sekret": S3Server.SECRET}, "sekret"),
        ("s3://B_/a.zarr", {}, "bucket"),
        ("s3://samples/ready", {}, "is a file"),
        (f"s3://{S3Server.KEY}:{S3Server.SECRET}@samples/a.zarr", {}, "holds a password"),
    ],
    ids=["wrong secret", "misspelt option", "bad bucket", "an object", "password in the URL"],
)
def test_a_refusal_is_bad_input_and_shows_no_credential(s3, url, changes, message):
    with pytest.raises(rvdask.InputError, match=message) as raised:
        rvdask.generate(**SMALL, out=url, storage_options=s3.options | changes)
    assert "Gave up" not in str(raised.value)
    assert_no_credential("".join(traceback.format_exception(raised.value)))


def test_a_parquet_data_set_is_written_left_alone_and_read(s3):
    url, options = f"s3://{s3.BUCKET}/parts.parquet/", {"storage_options": s3.options}
    job = {"n": 100, "corr": 0.5, "names": "a,b", "chunk_rows": 40, "out": url, **options}
    values = rvdask.generate(**job).values
    assert len([path for path in s3.files.find(url) if path.endswith(".parquet")]) == 3
    assert (rvdask.generate(**job).values == values).all()
    for path in url, f"{url}part-*.parquet":
        assert rvdask.moments(path, **options).cov[0, 1] == pytest.approx(0.5, abs=1e-13)
