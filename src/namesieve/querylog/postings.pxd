cimport cython

@cython.locals(found=dict, known=list, position=Py_ssize_t)
cdef dict _by_value(list ids, values)
cdef list _parts(list ids)
