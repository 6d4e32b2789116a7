cimport cython

from namesieve.rules.index cimport Index

cdef int LISTS

cdef class RuleSet:
    cdef public object source, cancelled, clients, endings
    cdef public int level
    cdef public bint audit, is_empty, is_inline, names_types
    cdef public bint has_rewrites, has_exceptions, has_networks
    cdef Index _index
    cdef list _shapes
    cdef frozenset _holes
    cdef object _regexes, _regex_set, _networks, _network_index, _scope, _for_every_name

    @cython.locals(found=list, rules=list, text=str, listed=str, scope=int, where=int)
    cpdef list find(self, str name, qtype, via, identities)
