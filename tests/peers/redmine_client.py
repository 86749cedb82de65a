"""Redmine behind examples/redmine, with a token for the project alpha.

Arguments: Redmine's URL, the gateway's, and the folder. TOKEN is a project token, and
PERSONAL_TOKEN has that project chosen.
Their users are members of beta too, so only the gateway holds them.
"""

import io
import os
import pathlib
import re
import sqlite3
import sys

from app_checks import SECRET, Caller, each_swap, fill, rows
from redminelib import Redmine
from redminelib.exceptions import ResourceNotFoundError

direct, gateway, folder = sys.argv[1:]
DATABASE = f"{folder}/data/redmine.db"
admin = Caller(
    direct, {"X-Redmine-API-Key": pathlib.Path(folder, "data/admin-key").read_text().strip()}
)


def sql(statement, *values):
    with sqlite3.connect(DATABASE, timeout=10) as link:
        return link.execute(statement, values).fetchall()


def populate(number, slug, text):
    """One object of each kind, and spare ones to delete."""

    def new(kind, path, **fields):
        return admin.ok("POST", f"/projects/{slug}/{path}.json", {kind: fields})[kind]["id"]

    def upload():
        token = admin.ok("POST", "/uploads.json", text.encode())["upload"]["token"]
        return [{"token": token, "filename": "a.txt", "description": text}]

    ids = {"project": number, "slug": slug}
    for name in ["issue", "second", "third", "fourth"]:
        ids[name] = new("issue", "issues", subject=text, uploads=upload())
    admin.ok("PUT", f"/issues/{ids['issue']}.json", {"issue": {"notes": text}})
    shown = admin.ok("GET", f"/issues/{ids['issue']}.json?include=journals,attachments")["issue"]
    ids.update(journal=shown["journals"][0]["id"], attachment=shown["attachments"][0]["id"])
    relation = {"relation": {"issue_to_id": ids["third"], "relation_type": "relates"}}
    ids["relation"] = admin.ok("POST", f"/issues/{ids['issue']}/relations.json", relation)[
        "relation"
    ]["id"]
    for name in ["entry", "spare_entry"]:
        ids[name] = new("time_entry", "time_entries", hours=1, activity_id=9, comments=text)
    for name in ["version", "spare_version"]:
        ids[name] = new("version", "versions", name=f"{text} {name} {ids['issue']}")
    ids["category"] = new("issue_category", "issue_categories", name=f"{text} {ids['issue']}")
    admin.ok("POST", f"/projects/{slug}/news.json", {"news": {"title": text, "description": text}})
    ids["news"] = sql("SELECT MAX(id) FROM news")[0][0]
    admin.ok("PUT", f"/projects/{slug}/wiki/Wiki.json", {"wiki_page": {"text": text}})
    login = f"guest-{ids['issue']}"
    guest = {"login": login, "firstname": "A", "lastname": "Guest", "mail": f"{login}@example.com"}
    guest = admin.ok("POST", "/users.json", {"user": guest})["user"]["id"]
    ids["membership"] = new("membership", "memberships", user_id=guest, role_ids=[4])
    repository = """INSERT OR IGNORE INTO repositories (id, project_id, url, type, identifier)
        VALUES (?, ?, '/none', 'Repository::Git', 'code')"""
    sql(repository, number, number)
    changeset = """INSERT OR IGNORE INTO changesets
        (id, repository_id, revision, scmid, committed_on)
        VALUES (?, ?, 'abc1', 'abc1', '2026-01-01')"""
    sql(changeset, number, number)
    return ids


ISSUE = {
    "subject": "x",
    "project_id": "{slug}",
    "parent_issue_id": "{second}",
    "fixed_version_id": "{version}",
    "category_id": "{category}",
}
ENTRY = {"hours": 1, "activity_id": 9, "project_id": "{project}", "issue_id": "{issue}"}
NEWS = {"news": {"title": "x", "description": "x"}}
REVISION = "/projects/{slug}/repository/code/revisions/abc1/issues"

# Each operation that a project token is given. Those that delete come last.
OPERATIONS = [
    ("GET", "/issues.json?project_id={project}", None),
    ("POST", "/issues.json", {"issue": ISSUE}),
    ("GET", "/projects/{slug}/issues.json", None),
    ("POST", "/projects/{project}/issues.json", {"issue": ISSUE}),
    ("GET", "/issues/{issue}.json?include=children,relations,journals,attachments,watchers", None),
    ("PUT", "/issues/{issue}.json", {"issue": ISSUE}),
    ("POST", "/issues/{issue}/watchers.json", {"user_id": 5}),
    ("DELETE", "/issues/{issue}/watchers/5.json", None),
    ("GET", "/issues/{issue}/relations.json", None),
    (
        "POST",
        "/issues/{third}/relations.json",
        {"relation": {"issue_to_id": "{fourth}", "relation_type": "relates"}},
    ),
    ("GET", "/relations/{relation}.json", None),
    ("PUT", "/journals/{journal}.json", {"journal": {"notes": "x"}}),
    ("GET", "/projects/{slug}/issue_categories.json", None),
    ("POST", "/projects/{slug}/issue_categories.json", {"issue_category": {"name": "new {n}"}}),
    ("GET", "/issue_categories/{category}.json", None),
    ("PUT", "/issue_categories/{category}.json", {"issue_category": {"name": "changed {n}"}}),
    ("POST", f"{REVISION}.json", {"issue_id": "{issue}"}),
    ("DELETE", f"{REVISION}/{{issue}}.json", None),
    ("GET", "/time_entries.json?project_id={slug}", None),
    ("POST", "/time_entries.json", {"time_entry": ENTRY}),
    ("GET", "/projects/{slug}/time_entries.json", None),
    ("POST", "/projects/{slug}/time_entries.json", {"time_entry": ENTRY}),
    ("POST", "/issues/{issue}/time_entries.json", {"time_entry": ENTRY}),
    ("GET", "/time_entries/{entry}.json", None),
    ("PUT", "/time_entries/{entry}.json", {"time_entry": ENTRY}),
    ("GET", "/projects/{slug}/versions.json", None),
    ("POST", "/projects/{slug}/versions.json", {"version": {"name": "new {n}"}}),
    ("GET", "/versions/{version}.json", None),
    ("PUT", "/versions/{version}.json", {"version": {"description": "x"}}),
    ("GET", "/projects/{slug}/wiki.json", None),
    ("GET", "/projects/{slug}/wiki/index.json", None),
    ("PUT", "/projects/{slug}/wiki/Page.json", {"wiki_page": {"text": "x"}}),
    ("GET", "/projects/{slug}/wiki/Page.json", None),
    ("GET", "/projects/{slug}/wiki/Page/1.json", None),
    ("GET", "/news.json?project_id={slug}", None),
    ("POST", "/news.json?project_id={slug}", NEWS),
    ("GET", "/projects/{slug}/news.json", None),
    ("POST", "/projects/{slug}/news.json", NEWS),
    ("GET", "/news/{news}.json", None),
    ("PUT", "/news/{news}.json", NEWS),
    ("POST", "/uploads.json?filename=a.txt", b"x"),
    ("GET", "/projects/{slug}/files.json", None),
    ("POST", "/projects/{slug}/files.json", {"file": {"token": "{upload}"}}),
    ("GET", "/attachments/{attachment}.json", None),
    ("GET", "/attachments/{attachment}/a.txt", None),
    ("GET", "/attachments/download/{attachment}", None),
    ("GET", "/attachments/download/{attachment}/a.txt", None),
    ("GET", "/attachments/thumbnail/{attachment}", None),
    ("PUT", "/attachments/{attachment}.json", {"attachment": {"description": "x"}}),
    ("GET", f"/search.json?id={{slug}}&q={SECRET[:5]}&scope=all", None),
    ("GET", f"/projects/{{slug}}/search.json?q={SECRET[:5]}&scope=all", None),
    ("GET", "/projects/{project}.json", None),
    ("PUT", "/projects/{slug}.json", {"project": {"description": "x"}}),
    ("GET", "/projects/{slug}/memberships.json", None),
    (
        "POST",
        "/projects/{slug}/memberships.json",
        {"membership": {"user_id": "{outsider}", "role_ids": [4]}},
    ),
    ("GET", "/memberships/{membership}.json", None),
    ("PUT", "/memberships/{membership}.json", {"membership": {"role_ids": [5]}}),
    ("POST", "/projects/{slug}/close.json", None),
    ("POST", "/projects/{slug}/reopen.json", None),
    ("DELETE", "/memberships/{membership}.json", None),
    ("DELETE", "/attachments/{attachment}.json", None),
    ("DELETE", "/relations/{relation}.json", None),
    ("DELETE", "/issue_categories/{category}.json", None),
    ("DELETE", "/time_entries/{entry}.json", None),
    ("DELETE", "/time_entries/destroy.json?ids[]={spare_entry}", None),
    ("DELETE", "/versions/{spare_version}.json", None),
    ("DELETE", "/projects/{slug}/wiki/Page.json", None),
    ("DELETE", "/news/{news}.json", None),
    ("DELETE", "/issues/{third}.json", None),
    ("DELETE", "/issues.json?ids[]={fourth}", None),
]
CLOSED = [
    ("DELETE", "/projects/{slug}.json", None),
    ("POST", "/projects/{slug}/archive.json", None),
    ("POST", "/projects/{slug}/unarchive.json", None),
    ("GET", "/queries.json", None),
    ("POST", "/watchers.json?object_type=issue&object_id={issue}&user_id=5", None),
    ("DELETE", "/watchers.json?object_type=issue&object_id={issue}&user_id=5", None),
]
SECRET_ROUTES = ["/users/current.json", "/users/5.json", "/my/account.json"]


def strays(other):
    """Other names by which Redmine's controllers take an id."""
    names = {
        "project_id": "slug",
        "id": "issue",
        "ids": "issue",
        "issue_id": "issue",
        "copy_from": "issue",
        "version_id": "version",
    }
    for name, kind in names.items():
        yield {"params": {name: other[kind]}}, {}
        yield {}, {name: other[kind]}
    for name, value in {
        "query_id": 1,
        "f[]": "status_id",
        "subproject_id[]": 2,
        "_method": "DELETE",
    }.items():
        yield {"params": {name: value}}, {}


def every_operation(call, number, other):
    own = populate(1, "alpha", "ours")
    outsider = {
        "login": f"out-{number}",
        "firstname": "A",
        "lastname": "B",
        "mail": f"out-{number}@example.com",
    }
    own.update(n=number, outsider=admin.ok("POST", "/users.json", {"user": outsider})["user"]["id"])
    own["upload"] = call.ok("POST", "/uploads.json?filename=b.txt", b"y")["upload"]["token"]
    before = rows(DATABASE, skipped=["users", "tokens"])
    for operation in OPERATIONS:
        method, path, body = fill(operation, own)
        for swapped in each_swap(operation, own, other):
            assert call(*swapped).status_code == 404, swapped
        for more, members in strays(other) if not isinstance(body, bytes) else []:
            answer = call(method, path, {**(body or {}), **members} or None, **more)
            assert answer.status_code in (400, 404), (method, path, more, members)
            assert SECRET not in answer.text, (method, path, more)
    for method, path, body in [
        ("PUT", "/projects/alpha/wiki/Wiki.json", {"wiki_page": {"text": "x", "wiki_id": 2}}),
        ("PUT", "/projects/alpha.json", {"project": {"parent_id": 2}}),
        ("PUT", f"/versions/{own['version']}.json", {"version": {"sharing": "system"}}),
        ("PUT", f"/issues/{own['issue']}.json", {"time_entry": {"hours": 1, "project_id": 2}}),
        *fill(CLOSED, own),
        *[("GET", path, None) for path in SECRET_ROUTES],
    ]:
        assert call(method, path, body).status_code in (400, 401, 403, 404), path
    assert rows(DATABASE, skipped=["users", "tokens"]) == before

    failed = []
    for operation in OPERATIONS:
        answer = call(*fill(operation, own))
        # Only an image has a thumbnail, and this 404 is Redmine's.
        is_thumbnail = "thumbnail" in operation[1] and "RESOURCE_NOT_FOUND" not in answer.text
        if SECRET in answer.text or not (answer.status_code < 300 or is_thumbnail):
            failed.append((operation, answer.status_code, answer.text[:300]))
    assert not failed, failed


def the_client_works(token, other):
    redmine = Redmine(gateway, requests={"headers": {"Authorization": f"Bearer {token}"}})
    assert redmine.project.get("alpha").id == redmine.project.get(1).id == 1
    assert len(redmine.tracker.all()) and len(redmine.issue_status.all())
    uploads = [{"path": io.BytesIO(b"content"), "filename": "note.txt"}]
    issue = redmine.issue.create(project_id="alpha", subject="Needle", uploads=uploads)
    redmine.issue.update(issue.id, notes="A note", subject="Needle found")
    issue = redmine.issue.get(issue.id, include=["attachments", "journals"])
    assert issue.subject == "Needle found" and issue.journals[0].notes == "A note"
    assert issue.attachments[0].download().content == b"content"
    for listed in [redmine.issue.all(), redmine.issue.filter(project_id="alpha", status_id="open")]:
        assert issue.id in [it.id for it in listed] and {it.project.id for it in listed} == {1}
    assert issue.id in [found.id for found in redmine.issue.search("Needle")]
    assert not redmine.issue.search(SECRET)
    activity = redmine.enumeration.filter(resource="time_entry_activities")[0]
    entry = redmine.time_entry.create(issue_id=issue.id, hours=2, activity_id=activity.id)
    assert entry.id in [it.id for it in redmine.time_entry.all()]
    assert {it.project.id for it in redmine.time_entry.all()} == {1}
    version = redmine.version.create(project_id="alpha", name=f"v{issue.id}")
    assert version.id in [it.id for it in redmine.version.filter(project_id="alpha")]
    redmine.wiki_page.create(project_id="alpha", title=f"P{issue.id}", text="One")
    redmine.wiki_page.update(f"P{issue.id}", project_id="alpha", text="Two")
    assert redmine.wiki_page.get(f"P{issue.id}", project_id="alpha").text == "Two"
    second = redmine.issue.create(project_id=1, subject="Second")
    redmine.issue_relation.create(issue_id=issue.id, issue_to_id=second.id, relation_type="blocks")
    assert len(redmine.issue_relation.filter(issue_id=issue.id)) == 1
    issue.watcher.add(5)
    redmine.issue_category.create(project_id="alpha", name=f"C{issue.id}")
    redmine.news.create(project_id="alpha", title="News", description="Text")
    for kind in ["issue_category", "news", "wiki_page", "file", "time_entry"]:
        assert len(getattr(redmine, kind).filter(project_id="alpha")), kind
    redmine.time_entry.update(entry.id, hours=3)
    redmine.version.update(version.id, status="closed")
    redmine.wiki_page.delete(f"P{issue.id}", project_id="alpha")
    redmine.issue.delete(issue.id)
    for gone in [issue.id, other["issue"]]:
        try:
            redmine.issue.get(gone)
            raise AssertionError(gone)
        except ResourceNotFoundError:
            pass


def sign_in_and_old_keys():
    browser = Caller(gateway, {})
    assert browser("GET", "/_tollgate/v1/tokens").status_code == 401
    form = re.search('name="authenticity_token" value="([^"]+)"', browser.ok("GET", "/login"))[1]
    login = {"authenticity_token": form, "username": "user-1", "password": "an example password"}
    assert browser("POST", "/login", data=login).status_code == 302
    assert "Alpha" in browser.ok("GET", "/projects/alpha")
    listed = browser.ok("GET", "/_tollgate/v1/tokens")["data"]
    (imported,) = [it["id"] for it in listed if it["name"] == "Imported redmine key"]

    (key,) = sql(
        """SELECT value FROM tokens JOIN users u ON u.id = user_id
        WHERE login = 'user-1' AND action = 'api'"""
    )[0]
    assert Redmine(gateway, key=key).project.get("beta").id == 2
    carriers = [
        {"headers": {"X-Redmine-API-Key": key}},
        {"params": {"key": key}},
        {"auth": (key, "x")},
    ]

    def statuses(url, path):
        return {Caller(url, {})("GET", path, **carrier).status_code for carrier in carriers}

    paths = ["/issues.json", "/attachments/download/1", "/users/current.json"]
    assert [statuses(gateway, path) for path in paths[::2]] == [{200}, {401}]
    browser.ok("DELETE", f"/_tollgate/v1/tokens/{imported}", headers={"Origin": gateway})
    for path in paths:
        assert (statuses(direct, path), statuses(gateway, path)) == ({200}, {401}), path


def theirs(other):
    paths = [
        "/issues.json?project_id=2&status_id=*&include=relations,attachments",
        "/time_entries.json?project_id=2",
        "/projects/2.json",
        f"/issues/{other['issue']}.json?include=journals,watchers,children",
    ]
    lists = ["versions", "issue_categories", "news", "memberships", "files", "wiki/index"]
    return [admin.ok("GET", path) for path in paths + [f"/projects/2/{it}.json" for it in lists]]


assert (len(OPERATIONS), len(CLOSED)) == (70, 6), "the README states these"
admin.ok(
    "POST",
    "/projects/2/memberships.json",
    {
        "membership": {
            "user_id": sql("SELECT id FROM users WHERE login = 'bot-1'")[0][0],
            "role_ids": [3],
        }
    },
)
other, tokens = populate(2, "beta", SECRET), [os.environ["TOKEN"], os.environ["PERSONAL_TOKEN"]]
before = theirs(other)
callers = [Caller(gateway, {"Authorization": f"Bearer {token}"}) for token in tokens]
for number, call in enumerate(callers):
    every_operation(call, number, other)
assert theirs(other) == before

# As a subproject, beta would show in alpha's lists, and close with it.
admin.ok("PUT", "/projects/2.json", {"project": {"parent_id": 1, "inherit_members": True}})
assert SECRET in admin("GET", "/issues.json?project_id=1").text
parent = admin.ok("POST", "/projects/1/issues.json", {"issue": {"subject": "x"}})["issue"]["id"]
admin.ok("PUT", f"/issues/{other['fourth']}.json", {"issue": {"parent_issue_id": parent}})
before = theirs(other)
for token, call in zip(tokens, callers, strict=True):
    the_client_works(token, other)
    for path in [
        "/issues.json?subproject_id=*",
        "/projects/1/issues.json",
        "/projects/1/time_entries.json",
    ]:
        assert SECRET not in str(call.ok("GET", path)), path
    for method, path in [
        ("POST", "/projects/1/close.json"),
        ("POST", "/projects/1/memberships.json"),
        ("DELETE", f"/issues/{parent}.json"),
    ]:
        assert call(method, path).status_code == 404, path
assert theirs(other) == before
sign_in_and_old_keys()
print("done")
