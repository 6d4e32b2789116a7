cimport cython

from namesieve.upstream.link cimport Link, Transaction, Transport, random_id
from namesieve.wire.scan cimport Message, scan

cdef int MAX_REPLY, OPEN_PER_PORT, OWN_PORTS, SHARED_PORTS

cdef class UdpLink

cdef class UdpTransport(Transport):
    cdef public object tcp, now, most_descriptors
    cdef public list unsent
    cdef public bint has_descriptors
    cdef double _second_ends, _sharing_ends
    cdef int _own_ports
    cdef list _shared
    cdef object _timer

    cpdef Link open(self, ip)
    @cython.locals(now=double, link=UdpLink)
    cpdef send(self, Transaction transaction)
    cpdef send_later(self, UdpLink link)
    @cython.locals(link=UdpLink, slot=Py_ssize_t)
    cdef UdpLink _shared_link(self, double now)
    @cython.locals(links=list, link=UdpLink)
    cpdef _send_unsent(self)

cdef class UdpLink(Link):
    cdef public bint is_shared
    cdef UdpTransport _udp
    cdef object _loop, _port
    cdef list _unsent

    cpdef add(self, Transaction transaction)
    cpdef release(self)
    @cython.locals(udp=UdpTransport)
    cpdef flush(self)
    @cython.locals(transaction=Transaction, data=bytes, datagrams=list)
    cpdef _read(self)
    @cython.locals(message=Message)
    cdef _take(self, Transaction transaction, bytes data)
