"""An app that says which boards it read, on Flask or on Django: board_reader.py STACK PORT."""

import json
import logging
import sys

from werkzeug.serving import make_server


def boards(pairs, document):
    """`pairs` has every value of the query and the form, by name."""
    document = document if isinstance(document, dict) else {}
    card = document.get("card")
    return {
        "board_id": pairs("board_id") + pairs("board_id[]") + [document.get("board_id")],
        "card": pairs("card[board_id]")
        + [card.get("board_id") if isinstance(card, dict) else None],
        "ids": pairs("ids") + pairs("ids[]") + [document.get("ids")],
    }


def with_flask():
    from flask import Flask, request

    app = Flask(__name__)

    @app.route("/<path:_>", methods=["GET", "POST", "PUT"])
    def read(_):
        request.get_data()
        # Whatever the Content-Type says, as MLflow does.
        document = request.get_json(force=True, silent=True)
        found = boards(
            lambda name: request.args.getlist(name) + request.form.getlist(name), document
        )
        return json.dumps(found, allow_nan=False)

    return app


def with_django():
    from django.conf import settings
    from django.core.wsgi import get_wsgi_application
    from django.http import JsonResponse
    from django.urls import re_path

    def read(request):
        try:
            document = json.loads(request.body)
        except ValueError:
            document = None
        found = boards(
            lambda name: request.GET.getlist(name) + request.POST.getlist(name), document
        )
        return JsonResponse(found, json_dumps_params={"allow_nan": False})

    sys.modules[__name__].urlpatterns = [re_path("", read)]
    settings.configure(ROOT_URLCONF=__name__, ALLOWED_HOSTS=["*"], SECRET_KEY="unused")
    return get_wsgi_application()


logging.disable()
app = with_flask() if sys.argv[1] == "flask" else with_django()
make_server("127.0.0.1", int(sys.argv[2]), app, threaded=True).serve_forever()
