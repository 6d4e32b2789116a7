cimport cython

from namesieve.wire.octets cimport cut
from namesieve.wire.scan cimport Message, Question, Span

cdef int ANSWER, IN, NSEC, NSEC3, RRSIG, TC

cpdef bint is_ordinary(bytes question)

@cython.locals(
    question=Question, record=Span, found=list, is_signed=bint, is_special=bint,
    ttl=cython.longlong,
)
cpdef list plain_answer(Message reply)

cdef bint _stands_alone(bytes data, Span record) except -1

@cython.locals(message=Message, record=Span)
cpdef Message cut_down(Message reply, list records, bint with_signatures, int flags)
