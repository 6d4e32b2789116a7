cdef class Sources:
    cdef public object recursor, validators, recursive_route
    cdef readonly object _lookups, _pool, _tasks

    cpdef validator_for(self, route)

cpdef bint is_mixed(route)
