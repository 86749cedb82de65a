"""A client of mcp_peer.py's server, on a route with `refusals = "jsonrpc"`. It runs on either
major version of the official SDK.

1|legacy|auto SERVER_URL URL BOARD_TOKEN PERSONAL_TOKEN REVOKE_COMMAND...
"""

import asyncio
import subprocess
import sys
from contextlib import asynccontextmanager
from importlib.metadata import version

import mcp
from mcp.client.streamable_http import streamable_http_client

mode, server_url, url, board_token, personal_token, *revoke = sys.argv[1:]
assert version("mcp").startswith("1." if mode == "1" else "2.")
statuses = []

if mode == "1":
    from httpx import AsyncClient, HTTPStatusError
    from mcp import McpError as Refused

    Unauthorized = HTTPStatusError

    @asynccontextmanager
    async def session(transport):
        async with transport as (read, write, _), mcp.ClientSession(read, write) as client:
            yield client, (await client.initialize()).capabilities
else:
    from httpx2 import AsyncClient
    from mcp import MCPError as Refused

    Unauthorized = Refused

    @asynccontextmanager
    async def session(transport):
        async with mcp.Client(transport, mode=mode) as client:
            yield client, client.server_capabilities


@asynccontextmanager
async def connect(url, token):
    async def note(response):
        statuses.append(response.status_code)

    headers, hooks = {"Authorization": f"Bearer {token}"}, {"response": [note]}
    async with (
        AsyncClient(headers=headers, event_hooks=hooks, timeout=600) as http,
        session(streamable_http_client(url, http_client=http)) as (client, capabilities),
    ):
        offered = capabilities.model_dump(exclude_none=True).keys()
        yield client, offered & {"prompts", "resources", "tools"}


async def meetings(client):
    return (await client.call_tool("list_meetings", {"boardId": "b1"})).content[0].text


async def refusal(client, request):
    """Gives the refusal's details, once the session has shown that it goes on."""
    try:
        answer = await request
    except Refused as refused:
        assert (refused.error.code, refused.error.message) == (
            -32003,
            refused.error.data["message"],
        )
        assert await meetings(client) == "meetings of b1"
        return refused.error.data
    raise AssertionError(f"it was not refused: {answer}")


async def main():
    async with connect(server_url, "none") as (_, offered):
        assert offered == {"prompts", "resources", "tools"}, offered

    async with connect(url, personal_token) as (client, offered):
        assert offered == {"resources", "tools"}, offered
        assert (await client.list_resources()).resources == []

    async with connect(url, board_token) as (client, offered):
        assert offered == {"tools"}, offered
        assert [tool.name for tool in (await client.list_tools()).tools] == ["list_meetings"]
        write = await refusal(client, client.call_tool("add_meeting", {"boardId": "b1"}))
        assert write["code"] == "FORBIDDEN" and "agenda:write" in write["message"], write
        other = await refusal(client, client.call_tool("list_meetings", {"boardId": "b2"}))
        assert other["code"] == "RESOURCE_NOT_FOUND", other
        assert (await refusal(client, client.list_prompts()))["code"] == "FORBIDDEN"
        assert (await refusal(client, client.list_resources()))["code"] == "FORBIDDEN"

    # A dead token stays a 401, since that is what makes a client sign in again.
    subprocess.run(revoke, check=True, stdout=subprocess.DEVNULL)
    statuses.clear()
    try:
        async with connect(url, board_token):
            pass
    except* Unauthorized:
        assert set(statuses) == {401}, statuses
        print("done")


asyncio.run(asyncio.wait_for(main(), 120))
