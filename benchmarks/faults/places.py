"""Where runs write. A place's files are fetched and laid down without rvdask or s3fs."""

import json
import shutil
import socket
import struct
import threading
from contextlib import closing
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from xml.etree import ElementTree

from tests.helpers.processes import HOST


class Folder:
    name = "folder"
    #: RVDASK_TIMEOUT of a disturbed run.
    timeout = 0.5

    def __init__(self, root):
        self.root, self.options = str(root), None

    def fetch(self, location):
        """Return a store's files by their keys, or a single file under the empty key."""
        path = Path(location)
        if path.is_file():
            return {"": path.read_bytes()}
        files = (file for file in path.rglob("*") if file.is_file())
        return {file.relative_to(path).as_posix(): file.read_bytes() for file in files}

    def lay(self, location, files):
        for key, content in files.items():
            Path(location, key).parent.mkdir(parents=True, exist_ok=True)
            Path(location, key).write_bytes(content)

    def clear(self, folder):
        shutil.rmtree(folder, ignore_errors=True)


class Bucket:
    name = "S3"
    #: Half of it is a lease, which must not lapse just because the machine is busy.
    timeout = 6

    def __init__(self, server, folder):
        settings = json.loads((folder / "s3.json").read_text())
        settings["identities"].append({"name": "anonymous", "actions": ["Read", "Write", "List"]})
        (folder / "s3.json").write_text(json.dumps(settings))
        server.start_storage()
        server.start()
        self.root, self.options = f"s3://{server.BUCKET}", server.options
        self._address = server.endpoint.removeprefix("http://")

    def fetch(self, location):
        bucket, prefix = location.removeprefix("s3://").split("/", 1)
        with closing(HTTPConnection(self._address)) as link:
            listing = _ask(link, "GET", f"/{bucket}?list-type=2&prefix={prefix}")
            keys = (key.text for key in ElementTree.fromstring(listing).iterfind(".//{*}Key"))
            return {
                key.removeprefix(prefix).lstrip("/"): _ask(link, "GET", f"/{bucket}/{key}")
                for key in keys
                if not key.endswith("/")
            }

    def lay(self, location, files):
        folder = location.removeprefix("s3:/").rstrip("/")
        with closing(HTTPConnection(self._address)) as link:
            for key, content in files.items():
                _ask(link, "PUT", f"{folder}/{key}".rstrip("/"), content)

    def clear(self, folder):
        """Leave the files: they are small, and go with the server."""


def _ask(link, method, path, body=None):
    link.request(method, path, body)
    answer = link.getresponse()
    if answer.status != 200:
        raise OSError(f"{method} {path} gave {answer.status}: {answer.read()}")
    return answer.read()


class BadServer(ThreadingHTTPServer):
    """Fails every request, in the way that its path names."""

    ERRORS = {"500": "InternalError", "503": "SlowDown", "507": "InsufficientStorage"}  # noqa: RUF012
    request_queue_size = 256

    def __init__(self):
        super().__init__((HOST, 0), _Failing)
        ways = [*self.ERRORS, "reset", "silence"]
        self.urls = {way: f"http://{HOST}:{self.server_port}/{way}" for way in ways}
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def handle_error(self, *_):
        """Clients hang up, and are killed."""


class _Failing(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def fail(self):
        way, self.close_connection = self.path.strip("/"), True
        if way == "silence":
            self.rfile.read()
        elif way == "reset":
            self.connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        else:
            self.rfile.read(int(self.headers.get("Content-Length", 0)))
            code = BadServer.ERRORS[way]
            body = f"<Error><Code>{code}</Code><Message>{code}</Message></Error>".encode()
            self.send_response_only(int(way))
            self.send_header("Content-Length", str(len(body)))
            self.send_header("Connection", "close")
            self.end_headers()
            self.wfile.write(b"" if self.command == "HEAD" else body)

    do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = fail
