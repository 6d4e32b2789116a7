cimport cython

@cython.no_gc
cdef class Budget:
    cdef dict _spent
    cdef public double deadline

    cpdef spend(self, work)
