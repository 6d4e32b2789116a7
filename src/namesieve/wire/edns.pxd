cdef int DO

cpdef bytes record(bytes options=*, int flags=*, int rcode=*)
