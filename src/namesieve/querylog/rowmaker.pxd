cimport cython

from namesieve.wire.octets cimport cut, name_end

cdef int HEADER_SIZE

@cython.no_gc
cdef class _DecodedReply:
    cdef tuple cells
    cdef bytes _data
    cdef list _parts

    @cython.locals(start=Py_ssize_t, end=Py_ssize_t)
    cdef bint fits(self, bytes reply)

cdef class RowMaker:
    cdef dict _decoded

    cdef _row(self, event, bint mask_clients)
    @cython.locals(known=_DecodedReply)
    cdef tuple _decode(self, bytes reply)
