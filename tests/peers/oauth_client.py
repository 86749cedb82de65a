"""The Python MCP SDK connects with nothing but a URL.

Arguments: the gateway's URL, and a person's session.
"""

import asyncio
import sys
from pathlib import Path

import httpx2
from mcp import Client
from mcp.client.oauth import BrowserAuth
from mcp.client.streamable_http import streamable_http_client

GATEWAY, SESSION = sys.argv[1:]


class AskedAgainError(Exception):
    """The client wants a second consent."""


async def person(*errand):
    script = Path(__file__).with_name("oauth_person.mjs")
    process = await asyncio.create_subprocess_exec("node", script, GATEWAY, SESSION, *errand)
    assert await process.wait() == 0


async def meetings(client):
    return (await client.call_tool("list_meetings", {"boardId": "b1"})).content[0].text


async def main():
    consents, refreshes, sent, expired = [], [], set(), set()

    async def open_url(url):
        consents.append(url)
        if len(consents) > 1:
            raise AskedAgainError
        approvals.create_task(person("approve", url))

    async def note(response):
        if b"grant_type=refresh_token" in response.request.content:
            refreshes.append(response.status_code)

    async def spoil_if_expired(request):
        bearer = request.headers.get("Authorization")
        sent.add(bearer)
        if bearer in expired:
            request.headers["Authorization"] = "Bearer tg_oat_expired"

    hooks = {"request": [spoil_if_expired]}
    auth = BrowserAuth(
        "Notes agent",
        open_url=open_url,
        http_client_factory=lambda: httpx2.AsyncClient(event_hooks={"response": [note]}),
    )
    async with (
        asyncio.TaskGroup() as approvals,
        httpx2.AsyncClient(auth=auth, event_hooks=hooks, timeout=120) as http,
        Client(streamable_http_client(f"{GATEWAY}/mcp", http_client=http)) as client,
    ):
        assert [tool.name for tool in (await client.list_tools()).tools] == ["list_meetings"]
        assert await meetings(client) == "meetings of b1"

        expired.update(sent)
        assert await asyncio.gather(*(meetings(client) for _ in range(3))) == ["meetings of b1"] * 3
        assert set(refreshes) == {200} and len(consents) == 1

        await person("revoke")
        (outcome,) = await asyncio.gather(meetings(client), return_exceptions=True)
        assert isinstance(outcome, Exception) and refreshes[-1] == 400 and len(consents) == 2
    print("done")


asyncio.run(main())
