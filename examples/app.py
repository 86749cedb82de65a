"""An app with no auth code: it answers every request with the identity that the gateway sent."""

import argparse
import json
import signal
import sys
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

PREFIX = "x-tollgate-"


class Handler(BaseHTTPRequestHandler):
    def answer(self) -> None:
        # Closing with a body unread would reset the connection.
        self.rfile.read(int(self.headers.get("Content-Length", "0")))
        headers = sorted((name.lower(), value) for name, value in self.headers.items())
        identity = {
            name.removeprefix(PREFIX): value for name, value in headers if name.startswith(PREFIX)
        }
        body = json.dumps(identity).encode()
        self.send_response(200)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(body)

    do_GET = do_HEAD = do_POST = do_PUT = do_PATCH = do_DELETE = answer


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    # Whoever reaches the app directly can claim any identity, so it stays on loopback by default.
    parser.add_argument("--host", default="127.0.0.1")
    parser.add_argument("--port", type=int, default=3000)
    arguments = parser.parse_args()
    # A container's first process gets no signal that it has no handler for.
    signal.signal(signal.SIGTERM, lambda _number, _frame: sys.exit())
    ThreadingHTTPServer((arguments.host, arguments.port), Handler).serve_forever()


if __name__ == "__main__":
    main()
