cimport cython

from namesieve.dnssec.records cimport RecordSet, Signature, is_within, record_sets
from namesieve.system.lru cimport RecentItems

cdef class Chain:
    cdef public bint has_wrong_clock
    cdef public object on_link
    cdef readonly RecentItems _cuts, _keys
    cdef readonly dict _anchors, _exempt
    cdef readonly object _root, _private

    @cython.locals(now=double, depth=Py_ssize_t, above=tuple)
    cpdef tuple start_for(self, tuple name, times)
    @cython.locals(rrset=RecordSet, signature=Signature, now=double)
    cpdef verify_with_known_keys(self, records, times, budget)
    cpdef Signature verify(self, RecordSet rrset, tuple zone, keys, date, budget)
