cdef int DO

cpdef bytes record(bytes options=*, long long flags=*, long long rcode=*)
