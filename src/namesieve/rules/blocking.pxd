from namesieve.wire.answer cimport Answer

cdef class BlockReply:
    cdef public bint denies_the_name
    cdef Answer _other
    cdef dict _by_type

    cpdef Answer answer(self, qtype, qclass)
    cpdef BlockReply for_rule(self, rule, name)
