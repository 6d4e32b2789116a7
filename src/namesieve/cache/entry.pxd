cimport cython

from namesieve.wire.addresses cimport points_inward
from namesieve.wire.answer cimport Answer
from namesieve.wire.octets cimport cut
from namesieve.wire.scan cimport Message, Question, Span

cdef int A, AAAA, AD, ADDITIONAL, ANSWER, ANY, AUTHORITY, CNAME, NOERROR, NXDOMAIN, SOA, TSIG

@cython.no_gc
cdef class Entry:
    cdef public Answer answer
    cdef public tuple targets
    cdef public bint is_private, is_partial
    cdef public bytes key
    cdef public str security
    cdef public long long stored, expires, hits, serial

    cpdef long long prefetch_time(self)

cdef class Limits:
    cdef public long long shortest, longest, longest_negative
    cdef public bint guards_rebinding

    cpdef Limits within(self, long long seconds)

@cython.locals(
    question=Question, record=Span, opt=Span, records=list, ttls=list, rcode=int, flags=int,
    ttl=cython.longlong, shortest=cython.longlong, lifetime=cython.longlong,
    is_answered=bint, is_private=bint, has_soa=bint, is_partial=bint, entry=Entry, built=Answer,
)
cpdef Entry entry_from(Message message, long long now, Limits limits, bint subnet)

@cython.locals(question=Question, record=Span, base=int, offset=int, needed=int, position=Py_ssize_t)
cdef Answer _in_place(Message message, list ttls, int flags, bytes options)

@cython.locals(record=Span)
cdef bint _is_straight(list records, bytes name)
