"""Stands in for the app's own login: prints a one-hour JWT for the user named."""

import base64
import hmac
import json
import os
import sys
import time


def encode(data: bytes) -> str:
    return base64.urlsafe_b64encode(data).decode().rstrip("=")


def sign(user: str, secret: str) -> str:
    header = {"alg": "HS256", "typ": "JWT"}
    claims = {"iss": "example-app", "aud": "api", "sub": user, "exp": int(time.time()) + 3600}
    signed = ".".join(encode(json.dumps(part).encode()) for part in (header, claims))
    return f"{signed}.{encode(hmac.digest(secret.encode(), signed.encode(), 'sha256'))}"


if __name__ == "__main__":
    if len(sys.argv) != 2 or "JWT_SECRET" not in os.environ:
        sys.exit("usage: JWT_SECRET=... python3 sign_in.py USER")
    print(sign(sys.argv[1], os.environ["JWT_SECRET"]))
