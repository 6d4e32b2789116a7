cimport cython

from namesieve.cache.entry cimport Entry
from namesieve.cache.memory cimport Cache
from namesieve.pipeline.access cimport Client
from namesieve.pipeline.counters cimport Tally
from namesieve.pipeline.decision cimport Decision
from namesieve.pipeline.query cimport ClientQuery
from namesieve.pipeline.reporter cimport Reporter
from namesieve.wire.octets cimport aged, name_end, readdressed, ready_key

cdef long long FOREVER, MAX_READY, MAX_READY_AHEAD, MAX_READY_SIZE
cdef bytes _NO_RECORDS

@cython.no_gc
@cython.final
cdef class ReadyReply:
    cdef public bytes reply, cache_key
    cdef public object reason
    cdef public Tally tally
    cdef public tuple ttl_offsets, addresses
    cdef public long long made, serial, until

    cdef bytes for_query(self, bytes query, Py_ssize_t end, long long now)

cdef class ReadyReplies:
    cdef Cache _cache
    cdef Reporter _reporter
    cdef dict _tables
    cdef long long _count

    @cython.locals(tables=tuple, table=dict, ready=ReadyReply, end=Py_ssize_t)
    cpdef bytes reply_to(self, bytes data, Client client, int carrier, long long now)
    @cython.locals(
        tables=tuple, table=dict, ready=ReadyReply, end=Py_ssize_t, key=bytes, reply=bytes,
        is_joined=bint, is_new=bint, decision=Decision, entry=Entry,
    )
    cpdef keep(self, ClientQuery query, reason, long long now)

@cython.locals(additionals=int)
cdef bint _is_whole(bytes reply, ClientQuery query, Entry entry)
