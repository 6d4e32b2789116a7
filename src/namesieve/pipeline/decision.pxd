cimport cython

from namesieve.cache.entry cimport Entry
from namesieve.rules.rule cimport Verdict
from namesieve.rules.view cimport View
from namesieve.wire.answer cimport Answer
from namesieve.wire.query cimport Query, fold

@cython.no_gc
@cython.final
cdef class Decision:
    cdef public Query asked
    cdef public View view
    cdef public Verdict verdict, hop
    cdef public object alias_chain, name, route, outcome, answered_by, security
    cdef public bytes question
    cdef public Entry entry
    cdef public Answer answer
    cdef public tuple targets
    cdef public long long age

    @cython.locals(entry=Entry)
    cpdef take(self, result)
    @cython.locals(entry=Entry, verdict=Verdict, answer=Answer, age=cython.longlong, types=dict)
    cdef _conclude(self, result)
