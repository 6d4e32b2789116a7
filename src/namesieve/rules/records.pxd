cimport cython

from namesieve.rules.rule cimport Verdict

cdef class Node:
    cdef public dict records
    cdef public object alias
    cdef public int reach
    cdef dict _turns, _verdicts

    cpdef bint settles(self, qtype)
    @cython.locals(verdict=Verdict)
    cpdef Verdict verdict(self, name, qtype)

cdef class Records:
    cdef public object clashes, parents
    cdef public bint is_empty
    cdef dict _exact, _apex, _below, _globs, _holes
    cdef set _wild_tlds
    cdef frozenset _routed

    @cython.locals(node=Node, hiding=Node)
    cpdef Node find(self, str name, qtype)
    @cython.locals(nodes=list, narrower=list, suffix=str, dot=Py_ssize_t)
    cdef list _covering(self, str name)
    cdef bint _may_be_wild(self, str name)
    cdef bint _is_left_out(self, str name, list narrower, Node node)
