"""Uses a calendar through the gateway. Arguments: bearer|password, URL, then a writer's, a
reader's, a stranger's and a revoked token."""

import sys
from datetime import UTC, datetime

import caldav
from caldav.lib.error import AuthorizationError

carrier, url, writer, reader, stranger, revoked = sys.argv[1:]


def client(token, **more):
    # Given only a name and a password, the client picks its scheme from the challenge.
    login = {"bearer": {"auth_type": "bearer"}, "password": {"username": "anyone"}}[carrier]
    return caldav.DAVClient(url, password=token, require_tls=False, **login, **more)


def refused(action):
    try:
        action()
    except AuthorizationError:
        return True
    return False


def summaries(calendar):
    return [str(event.icalendar_component["summary"]) for event in calendar.events()]


start, end = datetime(2030, 1, 1, 9, tzinfo=UTC), datetime(2030, 1, 1, 10, tzinfo=UTC)
principal = client(writer).principal()
assert str(principal.url).endswith("/user-1/"), principal.url
calendar = principal.make_calendar(name="Work", cal_id="work")
event = calendar.save_event(dtstart=start, dtend=end, summary="Café review", uid="first")

seen = client(reader).principal().calendars()[0]
assert summaries(seen) == ["Café review"]
assert len(seen.search(start=start, end=end, event=True)) == 1
assert refused(lambda: seen.save_event(dtstart=start, dtend=end, summary="Not allowed"))

posing = client(stranger, headers={"X-Remote-User": "user-1"})
assert str(posing.principal().url).endswith("/user-2/")
assert refused(lambda: posing.calendar(url=calendar.url).events())
assert refused(lambda: client(revoked).principal())

moved = f"{calendar.url}moved.ics"
assert principal.client.request(event.url, "MOVE", headers={"Destination": moved}).status == 201
calendar.event_by_url(moved).delete()
assert summaries(seen) == []
print("done")
