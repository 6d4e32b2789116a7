"""Pi-hole's switch for blocking, which is our pause for everyone."""

from typing import Any

import msgspec

from namesieve.config.units import ENDLESS, is_endless
from namesieve.web.api import Api, Pause, Resume


class _Switching(msgspec.Struct):
    blocking: bool
    timer: float | bool | None = None  # Home Assistant's switch sends `true` for no timer


def state(api: Api) -> dict[str, Any]:
    stats = api.call("stats")
    if not stats["paused_until"]:
        return {"blocking": "enabled", "timer": None}
    left = round(stats["paused_until"] - stats["now"], 1)
    return {"blocking": "disabled", "timer": None if is_endless(left) else left}


def switch(api: Api, body: bytes) -> dict[str, Any]:
    """Blocking never goes off by itself, so a timer counts only for a pause."""
    wanted = msgspec.json.decode(body or b"{}", type=_Switching)
    if wanted.blocking:
        api.resume(Resume())
    elif isinstance(wanted.timer, float) and 0 < wanted.timer < ENDLESS:
        api.pause(Pause(duration=wanted.timer))
    else:
        api.pause(Pause(duration=ENDLESS))
    return state(api)
