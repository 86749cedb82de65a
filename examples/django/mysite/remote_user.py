"""Remote-user authentication behind a reverse proxy."""

from rest_framework.authentication import RemoteUserAuthentication


class RemoteUserHeader(RemoteUserAuthentication):
    """Trusts the Remote-User header, so only the proxy may be able to reach the site."""

    header = "HTTP_REMOTE_USER"
