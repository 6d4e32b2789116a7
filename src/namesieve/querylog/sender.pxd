cdef class LogSender:
    cdef readonly object _drops, _dropping, _encode_into, _targets, _batches, _thread, _timer, _writer
    cdef bytearray _events
    cdef double _next_batch
    cdef bint _is_closing
    cdef long long _count, _queued, _handled, _answers
