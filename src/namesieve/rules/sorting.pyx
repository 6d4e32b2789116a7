"""sorting.py in C. Every length that it uses is that of a Python object, or is found within one."""

from cpython.bytes cimport PyBytes_AS_STRING, PyBytes_FromStringAndSize
from cpython.mem cimport PyMem_Calloc, PyMem_Free
from libc.stdlib cimport qsort
from libc.string cimport memchr, memcmp, memcpy, memset

cdef enum:
    RULE_SIZE = 8
    FEW = 24  # are sorted by insertion
    MAX_DEPTH = 48  # of the radix sort, whose every level takes stack

MISFIT = "each key needs one rule, and each page a key"

cdef struct Entry:
    const char *key
    Py_ssize_t length
    const char *rule


cdef int compare(const void *first, const void *second) noexcept nogil:
    cdef const Entry *a = <const Entry *> first
    cdef const Entry *b = <const Entry *> second
    cdef int order = memcmp(a.key, b.key, min(a.length, b.length))
    if order:
        return order
    if a.length != b.length:
        return -1 if a.length < b.length else 1
    return (a.key > b.key) - (a.key < b.key)


cdef inline int digit(const Entry *entry, Py_ssize_t depth) noexcept:
    return <unsigned char> entry.key[depth] + 1 if depth < entry.length else 0


cdef inline bint is_before(const Entry *a, const Entry *b, Py_ssize_t depth) noexcept:
    while digit(a, depth) == digit(b, depth) != 0:
        depth += 1
    return digit(a, depth) < digit(b, depth)


cdef void insertion_sort(Entry *entries, Py_ssize_t count, Py_ssize_t depth) noexcept:
    cdef Py_ssize_t n, place
    cdef Entry moved
    for n in range(1, count):
        moved, place = entries[n], n
        while place and is_before(&moved, &entries[place - 1], depth):
            entries[place] = entries[place - 1]
            place -= 1
        entries[place] = moved


cdef void radix_sort(Entry *entries, Entry *spare, Py_ssize_t count, Py_ssize_t depth) noexcept:
    """The keys agree in their first `depth` bytes. Equal ones keep their order."""
    cdef Py_ssize_t n, start = 0
    cdef Py_ssize_t places[257]
    if count <= FEW:
        insertion_sort(entries, count, depth)
        return
    if depth == MAX_DEPTH:
        qsort(entries, count, sizeof(Entry), compare)
        return
    memset(places, 0, sizeof(places))
    for n in range(count):
        places[digit(&entries[n], depth)] += 1
    if places[digit(entries, depth)] == count and digit(entries, depth):
        radix_sort(entries, spare, count, depth + 1)
        return
    for n in range(257):
        places[n], start = start, start + places[n]
    for n in range(count):
        start = digit(&entries[n], depth)
        spare[places[start]] = entries[n]
        places[start] += 1
    memcpy(entries, spare, count * sizeof(Entry))
    for n in range(256):  # each place is now where the next digit starts
        if places[n + 1] - places[n] > 1:
            radix_sort(entries + places[n], spare, places[n + 1] - places[n], depth + 1)


cdef tuple page(const Entry *entries, Py_ssize_t count):
    cdef Py_ssize_t n, size = count - 1
    for n in range(count):
        size += entries[n].length
    keys = PyBytes_FromStringAndSize(NULL, size)
    rules = PyBytes_FromStringAndSize(NULL, count * RULE_SIZE)
    cdef char *target = PyBytes_AS_STRING(keys)
    for n in range(count):
        if n:
            target[0] = b"\n"
            target += 1
        memcpy(target, entries[n].key, entries[n].length)
        target += entries[n].length
        memcpy(PyBytes_AS_STRING(rules) + n * RULE_SIZE, entries[n].rule, RULE_SIZE)
    return keys, rules


cpdef list sorted_pages(bytes keys, bytes rules, Py_ssize_t size):
    cdef Py_ssize_t n, count = len(rules) // RULE_SIZE
    if len(rules) % RULE_SIZE or count < 1 or size < 1:
        raise ValueError(MISFIT)
    cdef const char *key = PyBytes_AS_STRING(keys)
    cdef const char *end = key + len(keys)
    cdef const char *feed
    cdef Entry *entries = <Entry *> PyMem_Calloc(count, 2 * sizeof(Entry))  # it checks the product
    if not entries:
        raise MemoryError
    try:
        for n in range(count):
            feed = <const char *> memchr(key, b"\n", end - key)
            if (feed == NULL) != (n == count - 1):
                raise ValueError(MISFIT)
            feed = feed if feed else end
            entries[n] = Entry(key, feed - key, PyBytes_AS_STRING(rules) + n * RULE_SIZE)
            key = feed + 1
        radix_sort(entries, entries + count, count, 0)
        return [page(entries + n, min(size, count - n)) for n in range(0, count, size)]
    finally:
        PyMem_Free(entries)


cpdef bytes keys_of(bytes names):
    cdef const char *name = PyBytes_AS_STRING(names)
    cdef const char *end = name + len(names)
    cdef const char *feed
    cdef Py_ssize_t n, count = 1
    for n in range(len(names)):
        count += name[n] == b"\n"
    keys = PyBytes_FromStringAndSize(NULL, len(names) + count)
    cdef char *target = PyBytes_AS_STRING(keys)
    while True:
        feed = <const char *> memchr(name, b"\n", end - name)
        count = (feed if feed else end) - name
        for n in range(count):
            target[n] = name[count - 1 - n]
        target[count] = b"."
        if not feed:
            return keys
        target[count + 1] = b"\n"
        name, target = feed + 1, target + count + 2
