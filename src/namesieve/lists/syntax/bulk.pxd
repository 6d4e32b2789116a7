cpdef Py_ssize_t run_end(str block, Py_ssize_t start, str before, str after) except -1
