cimport cython

from namesieve.dnssec.chain cimport Chain
from namesieve.dnssec.records cimport name_of

cdef class RouteValidator:
    cdef public Chain chain
    cdef public object pacer
    cdef readonly object _route, _clock, _proofs, _time_servers
    cdef double _next_clock_warning

    cpdef bint check_insecure(self, bytes question, terms)
    cpdef from_proofs(self, bytes question)
