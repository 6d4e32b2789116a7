cimport cython

from namesieve.wire.octets cimport cut, plain_text

cdef int MAX_NAME, MAX_LABEL, MAX_POINTERS

@cython.locals(size=Py_ssize_t, start=Py_ssize_t, after=Py_ssize_t, target=Py_ssize_t, length=int, pointers=int, name=bytes)
cpdef tuple read(bytes data, Py_ssize_t offset)

cpdef str to_text(bytes wire)

@cython.locals(dot=Py_ssize_t)
cpdef str parent(str text)
