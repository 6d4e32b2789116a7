cdef double MAX_SAMPLE, MIN_WAIT

cdef class RoundTrip:
    cdef public double smoothed, variation

    cpdef measure(self, double seconds)
    cpdef reset(self, double seconds)
    cpdef double limit(self)
