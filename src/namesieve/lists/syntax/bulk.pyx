"""bulk.py in C. Every read goes through `at`, which checks its position."""

from cpython.unicode cimport PyUnicode_DATA, PyUnicode_KIND, PyUnicode_READ

cdef enum:
    MAX_LABEL = 63
    MAX_REST = 249  # of a line, from its name on

cdef struct Text:
    void *data
    int kind
    size_t length


cdef inline Text text_of(str text):
    return Text(length=len(text), data=PyUnicode_DATA(text), kind=PyUnicode_KIND(text))


cdef inline int at(const Text *text, size_t position) noexcept:
    return <int> PyUnicode_READ(text.kind, text.data, position) if position < text.length else -1


cdef inline bint has(const Text *text, size_t position, const Text *part) noexcept:
    cdef size_t n
    for n in range(part.length):
        if at(text, position + n) != at(part, n):
            return False
    return True


cdef Py_ssize_t name_end(const Text *text, Py_ssize_t start) noexcept:
    """Return -1 if no name starts here."""
    cdef Py_ssize_t position = start, label = start
    cdef bint has_only_letters = True
    cdef int c
    while True:
        c = at(text, position)
        if c == b"." and 0 < position - label <= MAX_LABEL:
            label, has_only_letters = position + 1, True
        elif not b"a" <= c <= b"z":
            if not (b"0" <= c <= b"9" or c == b"-" or c == b"_"):
                break
            has_only_letters = False
        position += 1
    return position if label > start and has_only_letters and 2 <= position - label <= MAX_LABEL else -1


cpdef Py_ssize_t run_end(str block, Py_ssize_t start, str before, str after) except -1:
    cdef str ending = after + "\n"
    cdef Text text = text_of(block), head = text_of(before), tail = text_of(ending)
    cdef Text localhost = text_of("localhost")
    cdef Py_ssize_t name, end
    while has(&text, start, &head):
        name = start + head.length
        end = name_end(&text, name)
        if end < 0 or not has(&text, end, &tail) or has(&text, name, &localhost):
            break
        if end + len(after) - name > MAX_REST:
            break
        start = end + tail.length
    return start
