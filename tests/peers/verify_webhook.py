"""Verifies one delivery with each secret, as a receiver would, and refuses a changed one."""

import json
import sys

from standardwebhooks import Webhook, WebhookVerificationError

headers, body, *secrets = sys.argv[1:]
for secret in secrets:
    event = Webhook(secret).verify(body, json.loads(headers))
    assert sorted(event) == ["data", "timestamp", "type"], event
    try:
        Webhook(secret).verify(body + " ", json.loads(headers))
    except WebhookVerificationError:
        continue
    sys.exit("a changed body was accepted")
print("done")
