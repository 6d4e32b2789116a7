cimport cython

from namesieve.wire.octets cimport backwards

cdef class Shard:
    cdef object _parts, _prefixes, _shapes, _lines, _links

    @cython.locals(prefix=str, found=list, position=Py_ssize_t)
    cpdef list find(self, str name, str key)

cdef class Index:
    cdef object _parts
    cdef list _bounds, _shards

    @cython.locals(key=str, number=Py_ssize_t, shard=Shard)
    cpdef list find(self, str name)
