"""What the tests of Redmine and MLflow share: calls, and a view of one tenant's rows."""

import sqlite3

import requests

# Everything of the other tenant's has this in its text.
SECRET = "othersecret"


class Caller:
    def __init__(self, url, headers):
        self.url, self.session = url, requests.Session()
        self.session.headers.update(headers)

    def __call__(self, method, path, body=None, **more):
        if isinstance(body, bytes):
            more.update(data=body, headers={"Content-Type": "application/octet-stream"})
        else:
            more.update(json=body)
        return self.session.request(method, self.url + path, allow_redirects=False, **more)

    def ok(self, method, path, body=None, **more):
        answer = self(method, path, body, **more)
        assert answer.status_code < 300, (method, path, body, answer.status_code, answer.text[:500])
        return answer.json() if answer.text.startswith("{") else answer.text


def rows(database, skipped=()):
    """Every row, with its table's name."""
    link = sqlite3.connect(f"file:{database}?mode=ro", uri=True, timeout=10)
    tables = link.execute("SELECT name FROM sqlite_master WHERE type = 'table'").fetchall()
    found = {
        (table, *row)
        for (table,) in tables
        if table not in skipped
        for row in link.execute(f'SELECT * FROM "{table}"')
    }
    link.close()
    return found


def fill(template, ids):
    """Puts ids in place of each {name}, in text at any depth."""
    if isinstance(template, dict):
        return {key: fill(value, ids) for key, value in template.items()}
    if isinstance(template, list | tuple):
        return [fill(item, ids) for item in template]
    return template.format(**ids) if isinstance(template, str) else template


def each_swap(template, own, other):
    """The request with the other tenant's id at one place at a time."""
    if isinstance(template, dict):
        for key, value in template.items():
            for swapped in each_swap(value, own, other):
                yield {**fill(template, own), key: swapped}
    elif isinstance(template, list | tuple):
        filled = fill(template, own)
        for at, item in enumerate(template):
            for swapped in each_swap(item, own, other):
                yield [*filled[:at], swapped, *filled[at + 1 :]]
    elif isinstance(template, str):
        for name, value in other.items():
            if f"{{{name}}}" in template:
                yield template.format(**{**own, name: value})
