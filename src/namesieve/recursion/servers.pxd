cimport cython

from namesieve.system.lru cimport RecentItems
from namesieve.upstream.link cimport Transport
from namesieve.upstream.roundtrip cimport RoundTrip

cdef double EXPLORE, FIRST_WAIT, SLOWEST_LINK, UNKNOWN_ROUND_TRIP

cdef class NameServer:
    cdef public str ip
    cdef public Transport transport
    cdef public RoundTrip round_trip
    cdef public long long timeouts
    cdef public double shunned_until, silent_since
    cdef public bint has_edns, lacks_edns, needs_tcp

    cpdef double expected(self)

cdef class NameServers:
    cdef public RoundTrip round_trip
    cdef public double slowness
    cdef object _port, _dialer
    cdef readonly RecentItems _known, _lame
    cdef dict _no_route_until

    @cython.locals(server=NameServer)
    cpdef NameServer get(self, ip, double now)
    @cython.locals(ip=str, server=NameServer, cost=double, lowest=double, explores=bint)
    cpdef tuple best(self, ips, zone, double now)
    cpdef double wait_for(self, NameServer server)
    cpdef note_reply(self, NameServer server, double seconds)
