"""A gRPC server, and a client that checks it through the gateway. Messages are plain bytes.

serve PORT
call ADDRESS TOKEN NARROW_TOKEN REVOKE_COMMAND...
"""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from queue import Queue

import grpc

UNLIMITED = [("grpc.max_receive_message_length", -1), ("grpc.enable_http_proxy", 0)]


def unary(request, context):
    if request == b"fail":
        context.abort(grpc.StatusCode.FAILED_PRECONDITION, "as asked: ü")
    told = dict(context.invocation_metadata())
    context.set_trailing_metadata([("caller", told["x-tollgate-user-id"])])
    return request


def serve(port):
    methods = {
        "Unary": grpc.unary_unary_rpc_method_handler(unary),
        "Chat": grpc.stream_stream_rpc_method_handler(lambda requests, _: requests),
    }
    handlers = [grpc.method_handlers_generic_handler("echo.Echo", methods)]
    server = grpc.server(ThreadPoolExecutor(8), handlers, options=UNLIMITED)
    server.add_insecure_port(f"127.0.0.1:{port}")
    server.start()
    server.wait_for_termination()


def failure(action):
    try:
        action()
    except grpc.RpcError as error:
        return error.code(), error.details()
    raise AssertionError("the call succeeded")


def call(address, token, narrow, *revoke):
    channel = grpc.insecure_channel(address, options=UNLIMITED)
    ask, chat = channel.unary_unary("/echo.Echo/Unary"), channel.stream_stream("/echo.Echo/Chat")
    code = grpc.StatusCode

    def by(secret):
        return {"metadata": [("authorization", f"Bearer {secret}")], "timeout": 30}

    large = bytes(range(256)) * 40_000
    answer, finished = ask.with_call(large, **by(token))
    assert answer == large and dict(finished.trailing_metadata()) == {"caller": "member"}
    assert failure(lambda: ask(b"fail", **by(token))) == (code.FAILED_PRECONDITION, "as asked: ü")
    assert list(chat(iter([large[:100_000]] * 200), **by(token))) == [large[:100_000]] * 200

    assert failure(lambda: ask(b"", timeout=30))[0] == code.UNAUTHENTICATED
    status, details = failure(lambda: ask(large, **by(narrow)))
    assert status == code.PERMISSION_DENIED and "echo:write" in details
    for method, wanted in [("/no.Route/X", code.NOT_FOUND), ("/down.Down/X", code.UNAVAILABLE)]:
        stub = channel.unary_unary(method)
        assert failure(lambda stub=stub: stub(b"", **by(token)))[0] == wanted

    outgoing = Queue()
    answers = chat(iter(outgoing.get, None), **by(token))
    for message in [b"one", b"two"]:
        outgoing.put(message)
        assert next(answers) == message
    subprocess.run(revoke, check=True, stdout=subprocess.DEVNULL)
    assert failure(lambda: next(answers))[0] == code.UNAUTHENTICATED
    outgoing.put(None)
    print("done")


{"serve": serve, "call": call}[sys.argv[1]](*sys.argv[2:])
