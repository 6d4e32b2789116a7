cimport cython

from namesieve.system.lru cimport RecentItems

cdef class ProofCache:
    cdef readonly RecentItems _zones
    cdef readonly long long _longest, _added

    @cython.locals(holder=tuple, depth=Py_ssize_t)
    cpdef answer(self, tuple name, qtype, tuple anchor, now)
