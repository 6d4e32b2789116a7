cimport cython

from namesieve.cache.entry cimport Entry, Limits, entry_from
from namesieve.cache.memory cimport Cache, cache_key
from namesieve.wire.query cimport Request
from namesieve.wire.scan cimport Message

cdef int AD, CD, POPULAR, RD

cdef class PendingLookup

cdef class Waiter:
    cdef public object budget
    cdef public PendingLookup parent
    cdef public double stale_at

    cpdef take(self, result)

cdef class Lookups:
    cdef public object clock, pool, shared, failures, new_nested, on_flush, fails_sentinel
    cdef public Cache cache
    cdef public dict pending
    cdef public long long waiting, flushes
    cdef Limits _limits
    cdef object _counters
    cdef bint _believes_ad, _prefetches
    cdef long long _max_waiting

    @cython.locals(key=bytes, old=Entry, lookup=PendingLookup, is_hit=bint, is_new=bint)
    cpdef ask(
        self, route, bytes question, int flags, bint dnssec_ok, bytes subnet, Waiter waiter,
        long long now,
    )
    @cython.locals(entry=Entry, limits=Limits)
    cpdef Entry admit(self, bytes key, Message reply, long long received, bint may_keep, terms)
    cdef bint _wants_prefetch(self, Entry entry, long long now)
    @cython.locals(room=cython.longlong)
    cdef _obstacle(
        self, bytes key, route, bytes question, Entry old, PendingLookup lookup, Waiter waiter,
        long long now,
    )

cdef class PendingLookup:
    cdef public Lookups lookups
    cdef public bytes key
    cdef public Request request
    cdef public Entry old
    cdef public list waiters
    cdef public object route
    cdef bytes _shared_name
    cdef object _timer
    cdef long long _joined, _flushes
    cdef bint _is_overdue

    cpdef join(self, Waiter waiter, Entry old)
    cpdef start(self)
    cpdef ask_source(self)
    @cython.locals(reply=Message)
    cpdef conclude(self, result, upstream)
    @cython.locals(lookups=Lookups, entry=Entry, now=cython.longlong, may_keep=bint)
    cpdef finish(self, Message reply, terms, outcome, upstream, raw)
    cpdef stop(self)
    cdef _end(self)
    @cython.locals(waiters=list, waiter=Waiter)
    cdef _release(self, result)
