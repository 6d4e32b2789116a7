cimport cython

from namesieve.recursion.delegations cimport Delegation
from namesieve.recursion.network cimport Network
from namesieve.recursion.servers cimport NameServer
from namesieve.system.budget cimport Budget
from namesieve.upstream.link cimport Transaction
from namesieve.upstream.timers cimport Scheduled
from namesieve.wire.names cimport parent, to_text
from namesieve.wire.plain cimport plain_answer
from namesieve.wire.query cimport Request
from namesieve.wire.scan cimport Message

cdef class ServerQuery(Transaction):
    cdef public object owner
    cdef public NameServer server
    cdef public bint is_last_resort

    cpdef finish(self, result)

cdef class HeadStart(Scheduled):
    cdef public Delegation delegation
    cdef public Network network
    cdef public ServerQuery query
    cdef public list results
    cdef object _on_news
    cdef bint _has_tcp_time

    cpdef send(self, on_news, double now)
    cpdef note_reply(self, ServerQuery query)
    @cython.locals(query=ServerQuery)
    cpdef release(self)
    @cython.locals(wait=double)
    cdef _wait(self, int round_trips, double now)
    cdef _tell(self)

@cython.locals(delegation=Delegation, server=NameServer, name=str, above=str)
cpdef HeadStart head_start(Network network, bytes question, Budget budget, double now)
