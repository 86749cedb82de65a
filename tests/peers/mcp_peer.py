"""An MCP server with no auth of its own, and a client that checks it through the gateway. Both
are the official SDK.

serve PORT json|stream
call URL BOARD_TOKEN PERSONAL_TOKEN
wait URL BOARD_TOKEN REVOKE_COMMAND...
"""

import asyncio
import subprocess
import sys
from contextlib import asynccontextmanager

import httpx2
from mcp import Client, MCPError
from mcp.client.streamable_http import streamable_http_client
from mcp.server.mcpserver import Context, MCPServer

# The handshake of the 2025 revisions, with sessions; and the present one, with none.
MODES = ["legacy", "auto"]


def serve(port, replies):
    server = MCPServer("boards", log_level="WARNING")

    @server.tool()
    def list_meetings(boardId: str) -> str:
        return f"meetings of {boardId}"

    @server.tool()
    def add_meeting(boardId: str) -> str:
        return f"added to {boardId}"

    @server.tool()
    def profile() -> str:
        return "a profile"

    @server.tool()
    def unlisted() -> str:
        return "never reached"

    @server.tool()
    async def watch(boardId: str, context: Context) -> str:
        await context.report_progress(1)
        await asyncio.sleep(600)
        return boardId

    server.run("streamable-http", port=int(port), json_response=replies == "json")


@asynccontextmanager
async def connect(url, token, mode):
    statuses = []

    async def note(response):
        statuses.append(response.status_code)

    headers, hooks = {"Authorization": f"Bearer {token}"}, {"response": [note]}
    async with (
        httpx2.AsyncClient(headers=headers, event_hooks=hooks, timeout=600) as http,
        Client(streamable_http_client(url, http_client=http), mode=mode) as client,
    ):
        yield client, statuses


async def outcome(client, statuses, tool, **arguments):
    try:
        return (await client.call_tool(tool, arguments)).content[0].text
    except MCPError:
        return statuses[-1]


async def names(client):
    return sorted(tool.name for tool in (await client.list_tools()).tools)


async def call(url, board_token, personal_token):
    for mode in MODES:
        async with connect(url, board_token, mode) as peer:
            assert await names(peer[0]) == ["list_meetings", "watch"]
            assert await outcome(*peer, "list_meetings", boardId="b1") == "meetings of b1"
            assert await outcome(*peer, "list_meetings", boardId="b2") == 404
            assert await outcome(*peer, "add_meeting", boardId="b1") == 403
            assert await outcome(*peer, "profile") == 403
        async with connect(url, personal_token, mode) as peer:
            assert await names(peer[0]) == ["add_meeting", "list_meetings", "profile", "watch"]
            assert await outcome(*peer, "add_meeting", boardId="b2") == "added to b2"
            assert await outcome(*peer, "profile") == "a profile"
            assert await outcome(*peer, "unlisted") == 403
    print("done")


async def wait(url, token, *revoke):
    progressed = asyncio.Event()

    async def on_progress(*_):
        progressed.set()

    async with connect(url, token, "auto") as (client, _):
        watching = client.call_tool("watch", {"boardId": "b1"}, progress_callback=on_progress)
        watching = asyncio.create_task(watching)
        await asyncio.wait_for(progressed.wait(), 30)
        subprocess.run(revoke, check=True, stdout=subprocess.DEVNULL)
        try:
            await asyncio.wait_for(watching, 30)
        except MCPError:
            print("done")


if sys.argv[1] == "serve":
    serve(*sys.argv[2:])
else:
    asyncio.run({"call": call, "wait": wait}[sys.argv[1]](*sys.argv[2:]))
