cimport cython

cdef dict _epolls

cdef class _Epoll:
    cdef dict readers
    cdef object epoll

@cython.locals(found=_Epoll)
cpdef add_reader(loop, descriptor, reader)
@cython.locals(found=_Epoll)
cpdef remove_reader(loop, descriptor)
