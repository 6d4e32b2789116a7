cimport cython

from namesieve.pipeline.lookup cimport PendingLookup, Waiter
from namesieve.pipeline.sources cimport Sources, is_mixed
from namesieve.system.budget cimport Budget
from namesieve.wire.plain cimport cut_down, is_ordinary, plain_answer
from namesieve.wire.query cimport Request
from namesieve.wire.scan cimport Message

cdef class NestedLookup(PendingLookup):
    cdef public Budget budget
    cdef Sources _sources
    cdef object _validator, _head
    cdef Request _sent
    cdef bint _is_for_client

    @cython.locals(waiter=Waiter)
    cpdef start(self)
    cpdef stop(self)
    cpdef ask_source(self)
    cdef _recurse(self)
    cdef _take_plain(self, Message reply, list records, found)
    @cython.locals(answer=Message)
    cdef _accept_plain(self, Message reply, list records, found, terms)
    cdef _raw(self, found)
    cdef _terms(self, found)
