cimport cython

from namesieve.dnssec.records cimport RecordSet, Signature, is_within, record_sets
from namesieve.system.lru cimport RecentItems

cdef class Chain:
    cdef public object on_link
    cdef readonly RecentItems _cuts, _keys
    cdef readonly dict _anchors, _exempt
    cdef readonly object _root, _private, _longest

    @cython.locals(now=double, depth=Py_ssize_t, above=tuple)
    cpdef tuple start_for(self, tuple name, times)
    @cython.locals(rrset=RecordSet, signature=Signature, now=double)
    cpdef verify_with_known_keys(self, records, times, budget)
