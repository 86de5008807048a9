"""A web proxy on loopback, like a hospital's. It knows one name, which stands for the loopback address."""

import base64
import select
import socket
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

HOST = "hub.invalid"
LOGIN = "nurse:Secret"


class Proxy(ThreadingHTTPServer):
    """`asked` holds every target. With a `status`, it refuses them all and ends its tunnels."""

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.asked, self.status = [], None
        self.address = f"127.0.0.1:{self.server_port}"
        self.url = f"http://{LOGIN}@{self.address}"


class _Handler(BaseHTTPRequestHandler):
    def do_CONNECT(self):
        self.server.asked.append(self.path)
        host, _, port = self.path.partition(":")
        if self.headers.get("proxy-authorization") != f"Basic {base64.b64encode(LOGIN.encode()).decode()}":
            return self.send_error(407)
        if self.server.status or host != HOST:
            return self.send_error(self.server.status or 403)
        try:
            onward = socket.create_connection(("127.0.0.1", int(port)))
        except OSError:
            return self.send_error(503)
        self.send_response(200)
        self.end_headers()
        with onward, suppress(OSError):
            self._relay({self.connection: onward, onward: self.connection})

    do_GET = do_POST = do_CONNECT

    def _relay(self, other_end):
        while not self.server.status:
            for end in select.select(list(other_end), [], [], 0.1)[0]:
                if not (data := end.recv(2**16)):
                    return
                other_end[end].sendall(data)

    def log_message(self, *arguments):
        pass
