"""Make and sort a run of keys. sorting.pyx does the same without making an object of each."""

RULE_SIZE = 8


def keys_of(names: bytes) -> bytes:
    """`backwards` for many ASCII names at once. Line feeds stand between them."""
    return (b"." + b"\n.".join(reversed(names.split(b"\n"))))[::-1]


def sorted_pages(keys: bytes, rules: bytes, size: int) -> list[tuple[bytes, bytes]]:
    """Sort keys with their rules, and cut both into pages of `size`. Equal keys keep their order.

    In the arguments and in each page, line feeds stand between the keys.
    """
    split = keys.split(b"\n")
    if len(split) * RULE_SIZE != len(rules) or size < 1:
        raise ValueError("each key needs one rule, and each page a key")
    order = sorted(range(len(split)), key=split.__getitem__)
    pages = [order[start : start + size] for start in range(0, len(order), size)]
    return [
        (
            b"\n".join([split[n] for n in page]),
            b"".join([rules[n * RULE_SIZE : (n + 1) * RULE_SIZE] for n in page]),
        )
        for page in pages
    ]
