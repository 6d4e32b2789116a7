cimport cython

from namesieve.wire.answer cimport Answer

@cython.no_gc
cdef class Verdict:
    cdef public str action, target
    cdef public object rule, route, audit
    cdef public Answer answer
    cdef public tuple aliases
    cdef public int allowed
    cdef public bint varies
