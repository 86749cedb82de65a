"""Speaks the subprotocol `chat`: it tells the headers that it saw, and then echoes. A plain
request gets an empty page. Argument: the port."""

import json
import sys

from websockets.sync.server import serve


def page(connection, request):
    return None if "Upgrade" in request.headers else connection.respond(200, "A page.\n")


def chat(connection):
    headers = connection.request.headers.raw_items()
    connection.send(json.dumps([[name.lower(), value] for name, value in headers]))
    for message in connection:
        connection.send(message)


serve(
    chat, "127.0.0.1", int(sys.argv[1]), subprotocols=["chat"], process_request=page
).serve_forever()
