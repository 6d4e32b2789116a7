"""Whether a follower is in step, and whether a first server's followers are."""

from collections.abc import Iterator

from namesieve.service.doctor.finding import NOTE, OK, WRONG, Finding
from namesieve.service.doctor.running import RunningServer
from namesieve.wire.text import printable

_MENDS = {
    "behind": "run `namesieve doctor` there",
    "gone": "start it, or forget it under Settings on the dashboard",
}


def check_following(server: RunningServer) -> Iterator[Finding]:
    if own := server.following:
        if own["problem"]:
            text = f"not in step with {own['first']}: {own['problem']}; {own['serves']}"
            yield Finding("follow", WRONG, text)
        elif own["in_step_since"]:
            yield Finding("follow", OK, f"in step with {own['first']}")
        else:
            yield Finding("follow", NOTE, f"{own['first']} has not answered yet; {own['serves']}")
        return
    for item in server.followers:
        text = printable(
            ": ".join(filter(None, (f"{item['name']} is {item['state']}", item["problem"])))
        )
        mend = _MENDS.get(item["state"])
        yield Finding("follower", WRONG if mend else OK, text, mend)
