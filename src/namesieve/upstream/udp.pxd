cimport cython

from namesieve.upstream.link cimport Link, Transaction, Transport
from namesieve.upstream.readers cimport add_reader, remove_reader
from namesieve.wire.scan cimport Message, scan

cdef int MAX_REPLY, QUERIES_PER_PORT

cdef class UdpTransport(Transport):
    cdef public object tcp

    cpdef Link open(self, ip)

cdef class UdpLink(Link):
    cdef object _tcp, _loop, _now, _port
    cdef list _unsent
    cdef int _count

    cpdef add(self, Transaction transaction)
    cpdef on_idle(self)
    cpdef release(self)
    cpdef _send(self)
    @cython.locals(transaction=Transaction, data=bytes, datagrams=list)
    cpdef _read(self)
    @cython.locals(message=Message)
    cdef _take(self, Transaction transaction, bytes data)
