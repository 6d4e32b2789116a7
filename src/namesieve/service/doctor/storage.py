"""The lists' age, and whether the state folder can be used."""

import os
import shutil
import sys
import tempfile
from collections.abc import Iterator

from namesieve.config.schema import Config
from namesieve.config.settings import Settings
from namesieve.config.units import short_duration
from namesieve.reports.lists import list_report
from namesieve.service.doctor.finding import NOTE, OK, WRONG, Finding
from namesieve.system.files import is_root
from namesieve.system.privileges import account_of

# A download is overdue once it has missed a turn by this much.
_GRACE = 86400
# The query log stops below this, or below a quarter of a small disk.
_LEAST_FREE = 32 << 20


def check_lists(settings: Settings, errors: dict[str, str], now: float) -> Iterator[Finding]:
    """`errors` are a running server's, by the list's source as it is shown."""
    for item in settings.lists:
        report, error = list_report(item, settings), errors.get(item.source)
        failure = f"; its last download failed: {error}" if error else ""
        mend = "check its URL and this machine's network" if error else None
        if not item.compiled:
            text = f"{item.source} is not downloaded yet{failure}"
            mend = mend or "the server or `namesieve check` will download it"
            yield Finding("list", WRONG if error else NOTE, text, mend)
            continue
        age = max(now - (report["updated"] or now), 0)
        text = f"{item.source} is {short_duration(age)} old{failure}"
        if item.report.skipped and not item.report.rules:
            text = f"{item.source} has no rule that can be read"
            yield Finding("list", WRONG, text, "`namesieve check` shows its lines")
        elif item.copy and age > 2 * item.config.refresh + _GRACE:
            text += f"; it is due every {short_duration(item.config.refresh)}"
            mend = mend or "start the server, which refreshes it and logs why if it cannot"
            yield Finding("list", WRONG, text, mend)
        else:
            yield Finding("list", NOTE if error else OK, text, mend)


def check_state(config: Config, may_be_hidden_server: bool) -> Finding:
    folder = config.state_dir
    if not folder:
        return Finding("state", OK, "this set-up keeps no state")
    elsewhere = "or choose another with --state-dir"
    nearest = os.path.abspath(folder)
    while not os.path.lexists(nearest):
        nearest = os.path.dirname(nearest)
    if not os.path.isdir(nearest):
        return Finding("state", WRONG, f"{nearest} is not a folder", f"move it away, {elsewhere}")
    parts = [os.path.join(folder, name) for name in ("lists", "indexes", "running")]
    for path in [nearest, *filter(os.path.lexists, parts)]:
        try:
            tempfile.TemporaryFile(dir=path).close()
        except OSError as error:
            text = f"cannot write to {path}: {error.strerror}"
            is_denied = isinstance(error, PermissionError)
            if is_denied and not is_root() and (config.user or may_be_hidden_server):
                return Finding("state", NOTE, text, "run this with sudo, or as the server's user")
            mend = f"let the server's user own {folder} and run this as that user"
            return Finding(
                "state", WRONG, text, f"{mend if is_denied else 'make it writable'}, {elsewhere}"
            )
    if config.user and (closed := _closed_to(config.user, folder)):
        return closed
    disk = shutil.disk_usage(nearest)
    free = f"{disk.free / 2**20:,.0f} MB free"
    if disk.free < min(_LEAST_FREE, disk.total // 4):
        text = f"the disk of {folder} is almost full, with {free}"
        return Finding("state", WRONG, text, f"free some room, {elsewhere}")
    verb = "written" if os.path.isdir(folder) else "made"
    return Finding("state", OK, f"{folder} can be {verb}, with {free}")


def _closed_to(user: str, folder: str) -> Finding | None:
    """Root can write anywhere, but the server gives root up. An empty folder it takes over."""
    if sys.platform == "win32" or not is_root():
        return None
    if not (account := account_of(user)):
        return Finding("state", WRONG, f"there is no user {user!r}", "create it, or use nobody")
    if not (account.pw_uid and os.path.isdir(folder) and os.listdir(folder)):
        return None
    status = os.stat(folder)
    is_in_group = status.st_gid in os.getgrouplist(account.pw_name, account.pw_gid)
    shift = 6 if status.st_uid == account.pw_uid else 3 if is_in_group else 0
    if status.st_mode >> shift & 3 == 3:
        return None
    return Finding("state", WRONG, f"{user} cannot write to {folder}", f"chown -R {user} {folder}")
