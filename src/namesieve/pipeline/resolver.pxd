cimport cython

from namesieve.pipeline.access cimport Access, Client
from namesieve.pipeline.counters cimport Counters
from namesieve.pipeline.decision cimport Decision
from namesieve.pipeline.lookup cimport Lookups
from namesieve.pipeline.query cimport ClientQuery
from namesieve.pipeline.ready cimport ReadyReplies
from namesieve.pipeline.replies cimport Replies
from namesieve.pipeline.reporter cimport Reporter
from namesieve.rules.validity cimport deserves_reply, read_query
from namesieve.rules.view cimport View
from namesieve.wire.query cimport Query

cdef int DATAGRAM

cdef class Resolver:
    cdef public object clock, config, policy
    cdef public Counters counters
    cdef public Lookups lookups
    cdef public Access access
    cdef public Reporter reporter
    cdef ReadyReplies _ready
    cdef Replies _replies
    cdef object _now, _resume
    cdef long long _second
    cdef bint _is_strict, _passes_subnet

    @cython.locals(client=Client, query=ClientQuery, is_limited=bint)
    cpdef answer(self, bytes data, address, channel, int carrier, token, long long now)
    @cython.locals(asked=Query, view=View)
    cdef _decide(self, ClientQuery query, bint is_limited, long long now)
    @cython.locals(asked=Query, decision=Decision)
    cdef _look_up_or_reply(self, ClientQuery query, raw, long long now)
    @cython.locals(decision=Decision)
    cpdef _take_result(self, ClientQuery query, result)
    @cython.locals(now=cython.longlong)
    cpdef long long second(self)
