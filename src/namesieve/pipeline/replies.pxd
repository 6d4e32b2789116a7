cimport cython

from namesieve.pipeline.decision cimport Decision
from namesieve.pipeline.query cimport ClientQuery
from namesieve.pipeline.ready cimport ReadyReplies
from namesieve.pipeline.reporter cimport Reporter
from namesieve.rules.rule cimport Verdict
from namesieve.wire.answer cimport Answer
from namesieve.wire.query cimport Query
from namesieve.wire.reply cimport render

cdef class Replies:
    cdef public bint shows_upstream_replies
    cdef Reporter _reporter
    cdef ReadyReplies _ready

    @cython.locals(asked=Query, decision=Decision, verdict=Verdict, answer=Answer)
    cpdef send(self, ClientQuery query, raw, long long now)
    cdef _finish(self, ClientQuery query, bytes reply, reason)
