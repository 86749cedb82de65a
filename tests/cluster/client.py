"""The cluster test's client, which runs in a pod. It never repeats a request that fails."""

import json
import sys
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from http.client import HTTPConnection, HTTPException

BOARD = "/api/v1/boards/roadmap"
# Each is one connection's wait between requests. The last is idle for most of a drain's 2 s.
PAUSES = [0.05] * 6 + [0.5, 1.5]
LONGEST_LOAD = 900


def send(
    connection: HTTPConnection, path: str, token: str = "", form: str | None = None
) -> tuple[int, str]:
    headers = {"Host": "app.example.com"}
    if token:
        headers["Authorization"] = f"Bearer {token}"
    if form is not None:
        headers["Content-Type"] = "application/x-www-form-urlencoded"
    connection.request("GET" if form is None else "POST", path, form, headers)
    answer = connection.getresponse()
    return answer.status, answer.read().decode()


def load(address: str, token: str) -> Counter[str]:
    """Sends GETs and POSTs on kept-alive connections until stdin closes, and counts outcomes."""
    done = threading.Event()

    def keep_calling(pause: float) -> Counter[str]:
        outcomes: Counter[str] = Counter()
        # It connects again only after an answer with `Connection: close`, or a failure.
        connection = HTTPConnection(address, timeout=10)
        while not done.wait(pause):
            try:
                status, _ = send(connection, BOARD, token, "a=b" if outcomes.total() % 2 else None)
                outcomes[str(status)] += 1
            except (OSError, HTTPException) as error:
                outcomes[type(error).__name__] += 1
                connection.close()
        return outcomes

    with ThreadPoolExecutor(len(PAUSES)) as pool:
        counts = pool.map(keep_calling, PAUSES)
        print("started", flush=True)
        reader = threading.Thread(target=sys.stdin.read, daemon=True)
        reader.start()
        reader.join(LONGEST_LOAD)
        done.set()
        total: Counter[str] = sum(counts, Counter())
    if reader.is_alive():
        total["the load ended before the rollouts"] += 1
    return total


def main() -> None:
    command, address, *rest = sys.argv[1:]
    if command == "load":
        print(json.dumps(load(address, *rest)), flush=True)
    else:
        print(json.dumps(send(HTTPConnection(address, timeout=10), *rest)))


if __name__ == "__main__":
    main()
