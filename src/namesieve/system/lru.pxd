cimport cython

cdef class RecentItems:
    cdef readonly object _items
    cdef object _touch
    cdef Py_ssize_t _size

    @cython.locals(expires=double)
    cpdef get(self, key, double now)
