cimport cython

from namesieve.dnssec.records cimport RecordSet, Signature
from namesieve.system.budget cimport Budget

cdef long long MAX_TRIES, _HALF

cpdef long long seconds_until(long long moment, double now)
@cython.locals(signature=Signature, candidates=list)
cpdef Signature verify(RecordSet rrset, tuple zone, dict keys, double now, Budget budget)
@cython.locals(signature=Signature, current=list, others=list)
cdef list _candidates(RecordSet rrset, tuple zone, dict keys, double now)
cdef bint _is_current(Signature signature, double now)
