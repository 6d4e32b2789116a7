cimport cython

from namesieve.wire.names cimport read
from namesieve.wire.octets cimport cut, lowered
from namesieve.wire.scan cimport ResourceRecord

cdef int IN, RRSIG, _SIGNER_AT

@cython.locals(labels=list, offset=Py_ssize_t, length=Py_ssize_t)
cpdef tuple name_of(bytes wire)
@cython.locals(wire=bytes, label=bytes)
cpdef bytes wire_of(tuple name)
cpdef bint is_within(tuple name, tuple domain)

cdef class Signature:
    cdef public object type, algorithm, labels, ttl, expiration, inception, key_tag
    cdef public ResourceRecord record
    cdef public tuple signer
    cdef public bytes head, value

cdef class RecordSet:
    cdef public tuple name
    cdef public object type
    cdef public list records, signatures

    cpdef wildcard_for(self, Signature signature)
    @cython.locals(record=ResourceRecord, head=bytes, item=bytes, parts=list)
    cpdef bytes signed_data(self, Signature signature)

cdef bytes _canonical(rtype, bytes rdata)

@cython.locals(record=ResourceRecord, signature=Signature, found=RecordSet, sets=dict)
cpdef dict record_sets(records, int section)
