"""The names of search engines, and the hosts at which their vendors serve filtered results."""

from collections.abc import Iterable

from namesieve.rules.rule import REWRITE, Rule

# The endings in google.com/supported_domains, with a few that it had earlier.
_GOOGLE = {
    "": """
    ad ae al am as at az ba be bf bg bi bj bs bt by ca cat cd cf cg ch ci cl cm cn co com cv cz
    de dj dk dm dz ee es fi fm fr ga ge gg gl gm gp gr gy hn hr ht hu ie im iq is it je jo kg ki
    kz la li lk lt lu lv md me mg mk ml mn ms mu mv mw ne nl no nr nu pl pn ps pt ro rs ru rw sc
    se sh si sk sm sn so sr st td tg tk tl tm tn to tt vg vu ws
    """,
    "co.": """
    ao bw ck cr id il in jp ke kr ls ma mz nz th tz ug uk uz ve vi za zm zw
    """,
    "com.": """
    af ag ai ar au bd bh bn bo br bz co cu cy do ec eg et fj gh gi gt hk jm kh kw lb ly mm mt mx
    my na nf ng ni np om pa pe pg ph pk pr py qa sa sb sg sl sv tj tr tw ua uy vc vn
    """,
}
_NAMES = {
    "forcesafesearch.google.com": [
        f"www.google.{second}{top}" for second, tops in _GOOGLE.items() for top in tops.split()
    ],
    # Google asks that YouTube's other names be left alone.
    "restrictmoderate.youtube.com": [
        *("www.youtube.com", "m.youtube.com", "www.youtube-nocookie.com"),
        *("youtube.googleapis.com", "youtubei.googleapis.com"),
    ],
    "strict.bing.com": ["www.bing.com", "edgeservices.bing.com"],
    "safe.duckduckgo.com": ["duckduckgo.com", "www.duckduckgo.com", "start.duckduckgo.com"],
}

ENGINES = dict(zip(("google", "youtube", "bing", "duckduckgo"), _NAMES, strict=True))

# Once a chain of aliases has met one of these, it is where safe search would send it.
SEARCH_NAMES = frozenset(_NAMES).union(*_NAMES.values())


def safe_search_rules(engines: Iterable[str], source: str, line: int | None) -> dict[str, Rule]:
    """By name. The place is that of the setting."""
    rules: dict[str, Rule] = {}
    for host in map(ENGINES.__getitem__, engines):
        rule = Rule(REWRITE, source, line, f"safe_search: {host}", rewrite=host)
        rules |= dict.fromkeys(_NAMES[host], rule)
    return rules
