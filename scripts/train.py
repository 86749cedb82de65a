"""Gives a gateway a mix of traffic, for the profile-guided build of pgo.sh.

It has its own app, routes and requests, and not the benchmark's, so that the benchmark measures
traffic that the compiler has not seen. Everything is on loopback. Needs curl and openssl.
"""

import asyncio
import json
import os
import random
import secrets
import socket
import subprocess
import sys
import tempfile
import urllib.request
from asyncio import StreamReader, StreamWriter
from dataclasses import dataclass
from pathlib import Path

TOKENS = 600
CLIENTS = 32
CALLS_EACH = 2500
HTTP2_CALLS_EACH = 1500

CONFIG = """
[server]
listen = "127.0.0.1:{port}"
admin_listen = "127.0.0.1:{admin_port}"
threads = 2
{tls}

[upstreams.app]
url = "http://127.0.0.1:{app_port}"

[access]
membership = "upstream"

[rate_limit]
default = "100000/s"

[[routes]]
path = "/spaces/{{boardId}}/**"
read = "notes:read"
write = "notes:write"

[[routes]]
path = "/search"
read = "notes:read"
board = {{ query = "space" }}

[[routes]]
path = "/notes"
write = "notes:write"
board = {{ body = "/space" }}

[[routes]]
path = "/status"
public = true
"""

SCRIPT = "User-Agent: python-requests/2.32\r\nAccept: */*\r\nAccept-Encoding: gzip, deflate\r\n"
BROWSER = (
    "User-Agent: Mozilla/5.0 (Macintosh; rv:140.0) Gecko/20100101 Firefox/140.0\r\n"
    "Accept: application/json\r\nAccept-Language: de,en;q=0.5\r\nAccept-Encoding: gzip, br\r\n"
    "Referer: https://notes.example/spaces\r\nCookie: lang=de; seen=1; id=5f3a9c0e7b21d846\r\n"
    "Sec-Fetch-Dest: empty\r\nSec-Fetch-Mode: cors\r\nSec-Fetch-Site: same-origin\r\n"
    'If-None-Match: "41b2"\r\nConnection: keep-alive\r\n'
)


@dataclass(frozen=True)
class Token:
    board: str
    secret: str


async def read_body(reader: StreamReader, head: bytes) -> None:
    fields = head.lower()
    if b"\r\ntransfer-encoding: chunked" in fields:
        while size := int(await reader.readline(), 16):
            await reader.readexactly(size + 2)
        await reader.readline()
    elif b"\r\ncontent-length:" in fields:
        await reader.readexactly(int(fields.split(b"\r\ncontent-length:")[1].split(b"\r")[0]))


async def app(reader: StreamReader, writer: StreamWriter) -> None:
    """Answers with a small body, a large one or chunks, by the path."""
    start = b"HTTP/1.1 200 OK\r\nContent-Type: application/json\r\nCache-Control: no-cache\r\n"
    try:
        while True:
            head = await reader.readuntil(b"\r\n\r\n")
            await read_body(reader, head)
            if b"/feed " in head:
                chunks = (b"100\r\n" + b"x" * 256 + b"\r\n") * 4 + b"0\r\n\r\n"
                writer.write(start + b"Transfer-Encoding: chunked\r\n\r\n" + chunks)
            else:
                size = 80_000 if b"/export " in head else 300
                writer.write(start + b"Content-Length: %d\r\n\r\n" % size + b"x" * size)
            await writer.drain()
    except (asyncio.IncompleteReadError, ConnectionError):
        writer.close()


def some_request(chance: random.Random, token: Token, last: bool) -> tuple[bytes, int]:
    """A request, and the status that it should get."""
    space = f"/spaces/{token.board}"
    note = json.dumps({"space": token.board, "text": "word " * chance.randrange(600)})
    weight, secret = chance.randrange(100), token.secret
    target, body, status = f"GET {space}/notes/{chance.randrange(9999)}", "", 200
    if weight < 8:
        target, body = f"PUT {space}/notes/7", note
    elif weight < 14:
        target, body = "POST /notes", note
    elif weight < 22:
        target = f"GET /search?space={token.board}&q=two%20words"
    elif weight < 28:
        target = f"GET {space}/export"
    elif weight < 32:
        target = f"GET {space}/feed"
    elif weight < 34:
        target = "GET /status"
    elif weight < 36:
        secret, status = secret[:-4] + "0000", 401
    elif weight < 37:
        target, status = "GET /spaces/another/notes", 404
    head = f"{target} HTTP/1.1\r\nHost: notes.example\r\nAuthorization: Bearer {secret}\r\n"
    head += BROWSER if chance.random() < 0.4 and not last else SCRIPT
    if body:
        head += f"Content-Type: application/json\r\nContent-Length: {len(body)}\r\n"
    if last:
        head += "Connection: close\r\n"
    return f"{head}\r\n{body}".encode(), status


async def client(port: int, tokens: list[Token], seed: int) -> None:
    chance = random.Random(seed)
    left = CALLS_EACH
    while left > 0:
        reader, writer = await asyncio.open_connection("127.0.0.1", port)
        calls = chance.choice([1] * 20 + [10, 200])
        for call in range(calls):
            request, status = some_request(chance, chance.choice(tokens), call == calls - 1)
            writer.write(request)
            head = await reader.readuntil(b"\r\n\r\n")
            await read_body(reader, head)
            if int(head.split()[1]) != status:
                raise RuntimeError(f"expected {status}, and got {head.splitlines()[0].decode()}")
        writer.close()
        left -= calls


async def http2_client(port: int, token: Token, folder: Path) -> None:
    url = f"https://127.0.0.1:{port}/spaces/{token.board}/notes/[1-{HTTP2_CALLS_EACH}]"
    curl = await asyncio.create_subprocess_exec(
        *["curl", "--http2", "--parallel", "--fail", "--fail-early", "--no-progress-meter"],
        *["--noproxy", "*", "--cacert", f"{folder}/cert.pem", "--oauth2-bearer", token.secret, url],
        stdout=subprocess.DEVNULL,
    )
    if await curl.wait() != 0:
        raise RuntimeError("a request over HTTP/2 failed")


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return int(listener.getsockname()[1])


class Gateway:
    def __init__(self, binary: Path, folder: Path, app_port: int, tls: bool) -> None:
        self.port, self.admin_port, self.key = free_port(), free_port(), secrets.token_hex(32)
        self.log = folder / "log"
        config = CONFIG.format(
            port=self.port,
            admin_port=self.admin_port,
            app_port=app_port,
            tls='tls = { cert_file = "cert.pem", key_file = "key.pem" }' if tls else "",
        )
        (folder / "tollgate.toml").write_text(config)
        # The builder's own settings could name a real store.
        env = {name: it for name, it in os.environ.items() if not name.startswith("TOLLGATE_")}
        env["TOLLGATE_ADMIN_KEY"] = self.key
        with self.log.open("w") as log:
            self.process = subprocess.Popen(
                [binary, "serve"], cwd=folder, env=env, stdout=log, stderr=log
            )

    def admin(self, path: str, body: object = None) -> bytes:
        request = urllib.request.Request(
            f"http://127.0.0.1:{self.admin_port}{path}",
            data=None if body is None else json.dumps(body).encode(),
            headers={"Authorization": f"Bearer {self.key}", "Content-Type": "application/json"},
        )
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with direct.open(request, timeout=30) as answer:
            return bytes(answer.read())

    async def ready(self) -> None:
        for _ in range(300):
            try:
                self.admin("/readyz")
                return
            except OSError:
                if self.process.poll() is not None:
                    break
                await asyncio.sleep(0.1)
        raise RuntimeError(f"the gateway did not start:\n{self.log.read_text()}")

    def mint(self, board: str) -> Token:
        scopes = ["notes:read", "notes:write"]
        wanted = {"kind": "bat", "boardId": board, "name": "training", "scopes": scopes}
        return Token(board, json.loads(self.admin("/v1/tokens", wanted))["token"])

    async def stop(self) -> None:
        """The counts are written when the process ends by itself, so it is not killed."""
        self.process.terminate()
        await asyncio.to_thread(self.process.wait)


async def train(binary: Path, folder: Path) -> None:
    server = await asyncio.start_server(app, "127.0.0.1", 0)
    app_port = server.sockets[0].getsockname()[1]

    gateway = Gateway(binary, folder, app_port, tls=False)
    try:
        await gateway.ready()
        tokens = [gateway.mint(f"space-{number % 200}") for number in range(TOKENS)]
        await asyncio.gather(*(client(gateway.port, tokens, seed) for seed in range(CLIENTS)))
    finally:
        await gateway.stop()

    subprocess.run(
        "openssl req -x509 -newkey rsa:2048 -nodes -keyout key.pem -out cert.pem -days 1"
        " -subj /CN=training -addext subjectAltName=IP:127.0.0.1".split(),
        cwd=folder,
        check=True,
        capture_output=True,
    )
    gateway = Gateway(binary, folder, app_port, tls=True)
    try:
        await gateway.ready()
        await asyncio.gather(*(http2_client(gateway.port, it, folder) for it in tokens[:16]))
    finally:
        await gateway.stop()


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit("usage: train.py GATEWAY_BINARY")
    with tempfile.TemporaryDirectory() as scratch:
        asyncio.run(asyncio.wait_for(train(Path(sys.argv[1]).resolve(), Path(scratch)), 900))
