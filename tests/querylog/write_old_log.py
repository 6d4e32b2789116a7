"""Have an earlier commit write a log, and note what its own reader finds there.

    git archive COMMIT src | tar -x -C /tmp/old
    PYTHONPATH=/tmp/old/src python tests/querylog/write_old_log.py tests/querylog/old

Version 1 is from 35fe38e, version 2 from 30affd3 and version 3 from f274790.
"""

import gzip
import json
import pathlib
import sys
import tempfile
import zlib

from namesieve.querylog import database, reader, store
from namesieve.querylog.rows import Row

NOW = 1_900_000_800


def row(n):
    name, verdict = f"{'early' if n < 900 else 'later'}{n % 40}.example", ("cached", "blocked")
    cells = (0, NOW + n * 3, f"10.0.0.{n % 3}", "default", name, "A", verdict[n % 4 == 0])
    later = ("secure", None, f"tv{n % 3}", None, None) if database.VERSION > 1 else ()
    return Row(*cells, "192.0.2.1", 0.1, *[None] * 7, *later)


def main():
    if database.VERSION > 1:  # so that a small file has something in every table
        database.SEGMENT_BITS = reader.SEGMENT_BITS = 8
        store.INDEX_ROWS = 1000
    stem, end = f"{sys.argv[1]}/version-{database.VERSION}", NOW + 9000
    with tempfile.TemporaryDirectory() as folder:
        log = store.LogStore(path := f"{folder}/log")
        for start in range(0, 3000, 100):
            log.add([row(n) for n in range(start, start + 100)])
            log.index_names()
        log.tidy(end, 8700, 1 << 30)
        log.close()
        with reader.reading(path) as view:
            rows = [item[:16] for item in view.rows(reader.Search())]
            found = {period: view.overview(period, end) for period in database.PERIODS}
        found["rows"] = [len(rows), zlib.crc32(repr(rows).encode())]
        for suffix, data in (
            ("sqlite", pathlib.Path(path).read_bytes()),
            ("json", json.dumps(found).encode()),
        ):
            pathlib.Path(f"{stem}.{suffix}.gz").write_bytes(gzip.compress(data, mtime=0))


if __name__ == "__main__":
    main()
