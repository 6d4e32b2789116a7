cimport cython

from namesieve.system.lru cimport RecentItems
from namesieve.wire.names cimport parent

cdef class Delegation:
    cdef public str zone
    cdef public dict glue, found
    cdef public double made, expires, renew_at
    cdef public bint is_replaced, is_signed
    cdef public long long renewals
    cdef public object servers, forbidden, own, proof

    cpdef dict addresses(self, double now)

cdef class Delegations:
    cdef readonly RecentItems _cuts, _plain

    cpdef Delegation closest(self, str name, double now)
    cpdef bint is_plain(self, str name, double now)
