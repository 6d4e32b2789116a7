"""ports.Port with Linux's sendmmsg and recvmmsg, and without a socket object.

Every length that it uses is a constant, that of a Python object, or the kernel's word clamped to
the buffer. The buffer is shared, which is safe as nothing here lets another thread run.
"""

import os

from cpython.bytes cimport PyBytes_AS_STRING, PyBytes_FromStringAndSize
from libc.errno cimport EAGAIN, EINTR, errno
from libc.string cimport memset
from posix.uio cimport iovec
from posix.unistd cimport close

cdef extern from "<arpa/inet.h>":
    enum: AF_INET, AF_INET6, SOCK_DGRAM, SOCK_NONBLOCK, SOCK_CLOEXEC
    struct in_addr:
        pass
    struct in6_addr:
        pass
    struct sockaddr:
        pass
    struct sockaddr_in:
        unsigned short sin_family, sin_port
        in_addr sin_addr
    struct sockaddr_in6:
        unsigned short sin6_family, sin6_port
        in6_addr sin6_addr
    struct msghdr:
        iovec *msg_iov
        size_t msg_iovlen
    struct mmsghdr:
        msghdr msg_hdr
        unsigned msg_len
    unsigned short htons(unsigned short)
    int inet_pton(int, const char *, void *)
    int socket(int, int, int)
    int connect(int, sockaddr *, unsigned)
    int recvmmsg(int, mmsghdr *, unsigned, int, void *)
    int sendmmsg(int, mmsghdr *, unsigned, int)

cdef enum:
    MAX_REPLY = 4097
    BATCH = 32

cdef char buffers[BATCH][MAX_REPLY]


cdef class RawPort:
    cdef readonly int descriptor
    cdef bint is_open  # or a wrong argument would leave descriptor 0 to be closed

    def __cinit__(self, str ip not None, unsigned short port):
        cdef sockaddr_in four
        cdef sockaddr_in6 six
        cdef bytes text = ip.encode()
        memset(&four, 0, sizeof(four))
        memset(&six, 0, sizeof(six))
        four.sin_family, six.sin6_family = AF_INET, AF_INET6
        four.sin_port = six.sin6_port = htons(port)
        if inet_pton(AF_INET, text, &four.sin_addr) == 1:
            self.open(AF_INET, <sockaddr *> &four, sizeof(four))
        elif inet_pton(AF_INET6, text, &six.sin6_addr) == 1:
            self.open(AF_INET6, <sockaddr *> &six, sizeof(six))
        else:
            raise ValueError("not an IP address without a scope")

    def __dealloc__(self):
        if self.is_open:
            close(self.descriptor)

    cdef open(self, int family, sockaddr *peer, unsigned size):
        self.descriptor = socket(family, SOCK_DGRAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0)
        self.is_open = self.descriptor >= 0
        if not self.is_open or connect(self.descriptor, peer, size) < 0:
            fail(errno)

    def send(self, list datagrams not None):
        cdef mmsghdr messages[BATCH]
        cdef iovec vectors[BATCH]
        cdef Py_ssize_t start = 0
        cdef int n, count
        cdef bytes data
        while start < len(datagrams):
            count = min(len(datagrams) - start, <Py_ssize_t> BATCH)
            for n in range(count):
                data = datagrams[start + n]
                aim(&messages[n], &vectors[n], PyBytes_AS_STRING(data), len(data))
            n = sendmmsg(self.descriptor, messages, count, 0)
            if n < 0 and errno == EAGAIN:
                return
            if n < 0 and errno != EINTR:
                fail(errno)
            start += max(n, 0)

    def receive(self, Py_ssize_t expected):
        cdef mmsghdr messages[BATCH]
        cdef iovec vectors[BATCH]
        cdef int n, count = max(min(expected, <Py_ssize_t> BATCH), 0)
        cdef list found = [None] * count  # made first, as a new list may start the collector
        for n in range(count):
            aim(&messages[n], &vectors[n], buffers[n], MAX_REPLY)
        count = recvmmsg(self.descriptor, messages, count, 0, NULL)
        if count < 0 and errno != EAGAIN and errno != EINTR:
            fail(errno)
        for n in range(count):
            found[n] = PyBytes_FromStringAndSize(buffers[n], min(messages[n].msg_len, <unsigned> MAX_REPLY))
        del found[max(count, 0):]
        return found

    def close(self):
        if self.is_open:
            close(self.descriptor)
            self.descriptor, self.is_open = -1, False


cdef void aim(mmsghdr *message, iovec *vector, char *data, size_t size) noexcept:
    memset(message, 0, sizeof(mmsghdr))
    vector.iov_base, vector.iov_len = data, size
    message.msg_hdr.msg_iov = vector
    message.msg_hdr.msg_iovlen = 1


cdef fail(int code):
    raise OSError(code, os.strerror(code))
