from namesieve.pipeline.access cimport Client
from namesieve.pipeline.decision cimport Decision
from namesieve.pipeline.lookup cimport Waiter
from namesieve.wire.query cimport Query

cdef class ClientQuery(Waiter):
    cdef public bytes data, reply
    cdef public Query asked
    cdef public Client client
    cdef public Decision decision
    cdef public int carrier
    cdef public bint is_waiting
    cdef public double started
    cdef object _channel, _token, _resume

    cpdef take(self, result)
    cpdef wait(self)
    cpdef finish(self, bytes reply)
