cimport cython

from namesieve.rules.blocking cimport BlockReply
from namesieve.rules.records cimport Node, Records
from namesieve.rules.rule cimport Verdict
from namesieve.rules.ruleset cimport RuleSet

cdef class View:
    cdef public object group
    cdef object _known, _identities, _router
    cdef BlockReply _block_reply
    cdef public dict disabled_types
    cdef dict _unfiltered, _ranked_by_ending
    cdef int _top_level
    cdef Records _records
    cdef public bint has_address_rules, has_safe_search
    cdef list _all_sets, _lists, _ranked_for_any, _typed_sets, _rewriting_sets, _address_sets
    cdef frozenset _cancelled, _cancelled_inline
    cdef set _special_tlds
    cdef bint _minds_dotless, _redirects, _has_exceptions, _has_ranked
    cdef Verdict _default

    @cython.locals(node=Node)
    cpdef Verdict decide(self, str name, qtype, qclass=*, int allowed=*)
    @cython.locals(node=Node)
    cdef Node _own_node(self, str name, qtype, int allowed)
    @cython.locals(verdict=Verdict)
    cdef Verdict _decide_local(self, str name, Node node, qtype)
    @cython.locals(verdict=Verdict, marked=Verdict)
    cdef Verdict _decide_foreign(self, str name, qtype, qclass, int allowed)
    @cython.locals(reply=BlockReply)
    cdef Verdict _block(self, rule, str name, qtype, qclass, via)
    @cython.locals(rule_set=RuleSet)
    cdef bint _has_other_types(self, str name, via)
    cdef Verdict _route(self, str name, qtype, qclass)
    @cython.locals(found=list, rules=list, rule_set=RuleSet)
    cdef list _matching(self, list rule_sets, str name, qtype, via)
    @cython.locals(ending=str, rule_sets=list)
    cdef list _ranked_rules(self, str name, qtype, via)
    cdef tuple _strongest(self, str name, qtype, via)

@cython.locals(effect=int, weight=int, strength=int)
cdef tuple _strongest_of(list rules)
