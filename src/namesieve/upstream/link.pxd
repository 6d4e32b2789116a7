cimport cython

from namesieve.upstream.roundtrip cimport RoundTrip
from namesieve.wire.query cimport Request

cdef list _random_ids

cpdef random_id()

cdef class Link
cdef class Transport

cdef class Transaction:
    cdef public Request request
    cdef public Link link
    cdef public object key, context
    cdef public double sent
    cdef public long long heard_before, failures

    cpdef begin(self, Request request)
    cpdef finish(self, result)
    @cython.locals(link=Link)
    cpdef cancel(self)

cdef class Link:
    cdef public Transport transport
    cdef public object ip
    cdef public dict pending, waiting
    cdef public long long heard
    cdef public bint is_established, is_retired, is_closed

    cpdef bint has_room(self)
    cpdef add(self, Transaction transaction)
    cpdef on_idle(self)
    cpdef release(self)
    cpdef new_id(self)
    cpdef retire(self)
    @cython.locals(orphans=list, transaction=Transaction)
    cpdef list close(self)
    cpdef forget(self, Transaction transaction)
    cpdef settle(self, Transaction transaction, result)

cdef class Transport:
    cdef public object address, dialer, ips, postponed
    cdef public set links
    cdef public RoundTrip round_trip
    cdef public int handshake_trips
    cdef public list open_links
    cdef object _is_named, _looked_up, _lookup_pause, _lookup, _unaddressed

    cpdef Link open(self, ip)
    cpdef Link new_link(self)
    @cython.locals(link=Link)
    cpdef send(self, Transaction transaction)
