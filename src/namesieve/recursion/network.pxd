cimport cython

from namesieve.recursion.delegations cimport Delegations
from namesieve.recursion.servers cimport NameServers
from namesieve.upstream.timers cimport TimerWheel

cdef class ZoneSlots:
    cdef public long long in_all
    cdef readonly dict _used, _queues

    cpdef bint take(self, zone)
    cpdef give_back(self, zone)

cdef class Network:
    cdef public object clock, options
    cdef public NameServers servers
    cdef public ZoneSlots slots
    cdef public Delegations delegations
    cdef public TimerWheel wheel
    cdef public long long queries
