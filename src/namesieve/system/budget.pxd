cimport cython

@cython.no_gc
cdef class Budget:
    cdef dict _spent
    cdef public double deadline
    cdef public bint is_cut_short

    cpdef spend(self, work)
