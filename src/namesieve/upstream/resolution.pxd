cimport cython

from namesieve.upstream.health cimport Upstream
from namesieve.upstream.link cimport Link, Transaction
from namesieve.upstream.timers cimport Scheduled, TimerWheel
from namesieve.wire.query cimport Request
from namesieve.wire.scan cimport Message

cdef double GRACE, NEXT_FASTEST_AFTER, NEXT_ORDERED_AFTER, NEVER

cdef class ResolutionContext:
    cdef public object clock
    cdef public str strategy
    cdef public double timeout
    cdef public dict listening
    cdef public TimerWheel timers

cdef class UpstreamQuery(Transaction)

cdef class Resolution(Scheduled):
    cdef ResolutionContext _pool
    cdef Request _request
    cdef list _upstreams, _fallbacks, _queries
    cdef tuple _failed, _failure
    cdef object _done
    cdef double _started, _next_upstream
    cdef bint _is_settled, _is_busy, _is_refused

    @cython.locals(upstream=Upstream, now=double)
    cpdef start(self)
    @cython.locals(upstream=Upstream, reply=Message, now=double)
    cpdef take(self, UpstreamQuery query, result)
    @cython.locals(query=UpstreamQuery)
    cpdef stop(self)
    @cython.locals(upstream=Upstream, was_lost=bint)
    cdef _take_answer(self, UpstreamQuery query, Message reply, double now)
    @cython.locals(wake=double, due=double, failures=Py_ssize_t)
    cdef _proceed(self, double now)
    @cython.locals(query=UpstreamQuery, upstream=Upstream, wake=double, due=double)
    cdef double _watch_silence(self, double now) except -1
    @cython.locals(
        upstream=Upstream, latest=UpstreamQuery, candidates=list, unasked=list, deadline=double,
        wake=double, is_awaiting=bint, is_undecided=bint,
    )
    cdef double _send_due(self, double now) except -1
    @cython.locals(upstream=Upstream, in_use=list, left=list, working=list)
    cdef list _candidates(self)
    @cython.locals(query=UpstreamQuery, upstream=Upstream, patience=double)
    cdef double _deadline(self)
    @cython.locals(query=UpstreamQuery)
    cdef UpstreamQuery _latest(self, Upstream upstream)
    @cython.locals(link=Link, upstream=Upstream, is_stream=bint, wait=double)
    cdef double _resend_time(self, UpstreamQuery query)
    @cython.locals(pool=ResolutionContext, best=Upstream, upstream=Upstream, least=double, share=double)
    cdef _ask_next(self, list unasked, double now)
    @cython.locals(query=UpstreamQuery, latest=UpstreamQuery)
    cdef _send(self, Upstream upstream, Request request, double now, bint is_alone)

cdef class UpstreamQuery(Transaction):
    cdef public Upstream upstream
    cdef public double started, paused
    cdef public long long replies_before
    cdef public int earlier
    cdef Resolution _resolution

    cpdef finish(self, result)
