cimport cython

@cython.locals(cells=cython.ulonglong[::1], position=Py_ssize_t)
cdef _counting(unsigned long long first, Py_ssize_t count)

@cython.locals(
    lines=cython.uint[::1], shapes=cython.uint[::1], links=cython.uint[::1], key=bytes,
    position=Py_ssize_t, slot=Py_ssize_t, used=Py_ssize_t, line=cython.uint, shape=cython.uint,
)
cdef list _shard(list keys, const unsigned long long[::1] rules)
