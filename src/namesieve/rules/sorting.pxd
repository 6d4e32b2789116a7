cpdef list sorted_pages(bytes keys, bytes rules, Py_ssize_t size)
cpdef bytes keys_of(bytes names)
