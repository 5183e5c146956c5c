"""An HTTP server and an S3 server on loopback, which note each request and fail on demand."""

import logging
import os
import threading
import time
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import NamedTuple
from unittest import mock
from urllib.parse import unquote, urlsplit


class Request(NamedTuple):
    method: str
    path: str
    span: tuple[int, int] | None
    sent: int
    headers: dict[str, str]


class FileServer(ThreadingHTTPServer):
    """`fault` maps a path to None, a status, "drop" (no answer), "cut" (half a body) or "stall"."""

    daemon_threads = True
    request_queue_size = 128

    def __init__(self, folder):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.folder, self.url = folder, f"http://127.0.0.1:{self.server_port}"
        self.honours_range, self.delay, self.fault = True, 0, lambda path: None
        self.requests, self.active, self.most_active = [], 0, 0
        self.lock = threading.Lock()

    @property
    def bytes_sent(self):
        return sum(request.sent for request in self.requests)

    def handle_error(self, request, client_address):
        """Clients hang up on answers that they do not want."""


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def do_GET(self):
        server = self.server
        with server.lock:
            server.active += 1
            server.most_active = max(server.most_active, server.active)
            fault = server.fault(self.path)
        time.sleep(1 if fault == "stall" else server.delay)
        status, span, body, headers = self._answer(fault)
        sent = body[: len(body) // 2] if fault == "cut" else body
        sent = b"" if self.command == "HEAD" or fault in ("drop", "stall") else sent
        with server.lock:
            server.active -= 1
            asked = {name.lower(): value for name, value in self.headers.items()}
            server.requests.append(Request(self.command, self.path, span, len(sent), asked))
        self.close_connection = isinstance(fault, str)
        if fault not in ("drop", "stall"):
            self.send_response(status)
            for name, value in {"Content-Length": len(body), **headers}.items():
                self.send_header(name, value)
            self.end_headers()
            self.wfile.write(sent)

    do_HEAD = do_GET

    def _answer(self, fault):
        file = self.server.folder / unquote(urlsplit(self.path).path).lstrip("/")
        if isinstance(fault, int) or not file.is_file():
            return fault if isinstance(fault, int) else 404, None, b"", {}
        if "Range" not in self.headers or not self.server.honours_range:
            return 200, None, file.read_bytes(), {}
        size = file.stat().st_size
        first, last = map(int, self.headers["Range"].removeprefix("bytes=").split("-"))
        if first >= size:
            return 416, None, b"", {"Content-Range": f"bytes */{size}"}
        with file.open("rb") as opened:
            opened.seek(first)
            body = opened.read(last + 1 - first)
        end = first + len(body)
        return 206, (first, end), body, {"Content-Range": f"bytes {first}-{end - 1}/{size}"}

    def log_message(self, *_):
        pass


@contextmanager
def running(server):
    thread = threading.Thread(target=server.serve_forever, args=[0.01], daemon=True)
    thread.start()
    try:
        yield server
    finally:
        server.shutdown()
        server.server_close()
        thread.join()


class S3Server:
    """moto, with a bucket named "terrain". `fault` maps a method and a path to a status or None."""

    def __init__(self):
        from moto.moto_server.werkzeug_app import DomainDispatcherApplication, create_backend_app
        from werkzeug.serving import make_server

        logging.getLogger("werkzeug").setLevel(logging.ERROR)
        self._moto = DomainDispatcherApplication(lambda _: create_backend_app("s3"))
        self.http = make_server("127.0.0.1", 0, self._serve, threaded=True)
        self.url = f"http://127.0.0.1:{self.http.server_port}"
        self.options = {"endpoint_url": self.url, "key": "dummy-key", "secret": "dummy-secret"}
        self.requests, self.fault = [], lambda method, path: None

    @property
    def bytes_sent(self):
        return sum(request.sent for request in self.requests)

    def _serve(self, environ, start_response):
        from werkzeug import Request as Asked
        from werkzeug import Response

        asked = Asked(environ)
        if status := self.fault(asked.method, asked.path):
            asked.get_data()
            answer = Response(status=status)
        else:
            answer = Response.from_app(self._moto, environ, buffered=True)
        span = asked.range.ranges[0] if asked.range else None
        headers = {name.lower(): value for name, value in asked.headers.items()}
        sent = len(b"".join(answer.response))
        self.requests.append(Request(asked.method, asked.path, span, sent, headers))
        return answer(environ, start_response)


@contextmanager
def serving_s3(folder):
    """Meanwhile no real credentials or endpoints are in sight, and no role is looked up."""
    from urllib.request import Request as Asking
    from urllib.request import urlopen

    server = S3Server()
    variables = {name: value for name, value in os.environ.items() if not name.startswith("AWS_")}
    variables |= {
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_METADATA_ENDPOINT": server.url,
        "AWS_ENDPOINT_URL": server.url,
        "AWS_CONFIG_FILE": str(folder / "config"),
        "AWS_SHARED_CREDENTIALS_FILE": str(folder / "credentials"),
    }
    with mock.patch.dict(os.environ, variables, clear=True), running(server.http):
        urlopen(Asking(f"{server.url}/terrain", method="PUT")).close()
        yield server
