"""Many datagrams to a system call, with Linux's recvmmsg and sendmmsg.

Every length that it uses is a constant, that of a Python object,
or the kernel's word clamped to the buffer.
"""

import socket

from namesieve.listen.sockets import unmapped

from cpython.bytes cimport PyBytes_AS_STRING, PyBytes_FromStringAndSize
from cpython.mem cimport PyMem_Free, PyMem_Malloc
from libc.errno cimport EINTR, errno
from libc.string cimport memcmp, memcpy, memset
from posix.uio cimport iovec

from namesieve.pipeline.resolver cimport Resolver

cdef extern from "<netinet/in.h>":
    """
    /* Aligned for a cmsghdr, and just large enough for the larger kind of packet information. */
    typedef union { size_t align; char room[CMSG_SPACE(sizeof(struct in6_pktinfo))]; } Control;
    """
    ctypedef struct Control:
        pass
    enum: AF_INET, IPPROTO_IP, IPPROTO_IPV6, IP_PKTINFO, IPV6_PKTINFO, MSG_DONTWAIT
    struct sockaddr_in6:
        unsigned short sin6_family
    struct in_pktinfo:
        pass
    struct in6_pktinfo:
        pass
    struct cmsghdr:
        int cmsg_level, cmsg_type
    struct msghdr:
        void *msg_name
        unsigned msg_namelen
        iovec *msg_iov
        size_t msg_iovlen
        void *msg_control
        size_t msg_controllen
    struct mmsghdr:
        msghdr msg_hdr
        unsigned msg_len
    unsigned char *CMSG_DATA(cmsghdr *)
    size_t CMSG_SPACE(size_t)
    int recvmmsg(int, mmsghdr *, unsigned, int, void *)
    int sendmmsg(int, mmsghdr *, unsigned, int)

cdef enum:
    BATCH = 64
    BATCHES_PER_TURN = 4
    MAX_DATAGRAM = 4096
    MAX_CLIENTS = 4096

# Where a query came from and which address it was sent to. As bytes, it is a reply's token.
cdef struct Peer:
    Control control
    sockaddr_in6 address
    unsigned short address_size, control_size

cdef struct Slot:
    Peer peer
    iovec received, reply
    char data[MAX_DATAGRAM]


cdef class Batches:
    cdef object sock, channel, call_soon
    cdef list late  # replies, each followed by its token
    cdef Resolver resolver
    cdef dict clients
    cdef Slot *slots
    cdef mmsghdr inbox[BATCH]
    cdef mmsghdr outbox[BATCH]

    def __cinit__(self, sock, Resolver resolver not None, channel, call_soon):
        self.call_soon, self.late = call_soon, []
        self.sock, self.resolver, self.channel, self.clients = sock, resolver, channel, {}
        self.slots = <Slot *> PyMem_Malloc(BATCH * sizeof(Slot))
        if not self.slots:
            raise MemoryError
        for n in range(BATCH):
            self.make_ready(n)

    def __dealloc__(self):
        PyMem_Free(self.slots)

    def serve(self):
        cdef int descriptor = self.sock.fileno(), count
        for _ in range(BATCHES_PER_TURN):
            count = recvmmsg(descriptor, self.inbox, BATCH, MSG_DONTWAIT, NULL)
            if count > 0:
                try:
                    self.answer(descriptor, count)
                finally:
                    for n in range(count):
                        self.make_ready(n)
            if count < BATCH:
                return

    def deliver(self, bytes reply not None, bytes token not None):
        """For a reply that had to wait. Those of one turn of the loop go out together."""
        if len(token) != sizeof(Peer):
            raise ValueError("not a token from this socket")
        if not self.late:
            self.call_soon(self.send_late)
        self.late.append(reply)
        self.late.append(token)

    def send_late(self):
        cdef Peer peers[BATCH]
        cdef iovec vectors[BATCH]
        cdef int count = 0, descriptor = self.sock.fileno()
        cdef list late = self.late
        self.late = []
        for n in range(0, len(late), 2):
            memcpy(&peers[count], PyBytes_AS_STRING(late[n + 1]), sizeof(Peer))
            aim(&self.outbox[count], &peers[count], &vectors[count], late[n])
            count += 1
            if count == BATCH or n + 2 == len(late):
                self.send(descriptor, count)
                count = 0

    cdef void make_ready(self, int n) noexcept:
        cdef Slot *slot = &self.slots[n]
        memset(&slot.peer, 0, sizeof(Peer))
        slot.received.iov_base, slot.received.iov_len = slot.data, MAX_DATAGRAM
        point(&self.inbox[n], &slot.peer, &slot.received, sizeof(sockaddr_in6), sizeof(Control))

    cdef answer(self, int descriptor, int count):
        cdef int replies = 0
        cdef long long now = self.resolver.second()
        cdef Slot *slot
        cdef str client = None
        cdef list kept = []  # the outbox points into these
        for n in range(count):
            slot = &self.slots[n]
            take_peer(&slot.peer, &self.inbox[n].msg_hdr)
            if n == 0 or not is_same_host(&slot.peer, &self.slots[n - 1].peer):
                client = self.client_of(&slot.peer)
            data = PyBytes_FromStringAndSize(slot.data, min(self.inbox[n].msg_len, <unsigned> MAX_DATAGRAM))
            token = PyBytes_FromStringAndSize(<char *> &slot.peer, sizeof(Peer))
            reply = <bytes?> (self.resolver.answer(data, client, self.channel, 0, token, now) or b"")
            if reply:
                kept.append(reply)
                aim(&self.outbox[replies], &slot.peer, &slot.reply, reply)
                replies += 1
        self.send(descriptor, replies)

    cdef send(self, int descriptor, int replies):
        cdef int sent = 0, result
        while sent < replies:
            result = sendmmsg(descriptor, &self.outbox[sent], replies - sent, MSG_DONTWAIT)
            if result > 0:
                sent += result
            elif errno != EINTR:  # the first of them cannot go, and must not hold up the rest
                self.resolver.counters.drops["unsent"] += 1
                sent += 1

    cdef str client_of(self, Peer *peer):
        cdef size_t size
        cdef char *host = host_of(peer, &size)
        packed = PyBytes_FromStringAndSize(host, size)
        client = self.clients.get(packed)
        if client is None:
            if len(self.clients) >= MAX_CLIENTS:
                self.clients.clear()
            family = socket.AF_INET if size == 4 else socket.AF_INET6
            client = self.clients[packed] = unmapped(socket.inet_ntop(family, packed))
        return client


cdef char *host_of(Peer *peer, size_t *size) noexcept:
    """The address within a sockaddr_in or a sockaddr_in6."""
    cdef bint is_ipv4 = peer.address.sin6_family == AF_INET
    size[0] = 4 if is_ipv4 else 16
    return <char *> &peer.address + (4 if is_ipv4 else 8)


cdef bint is_same_host(Peer *one, Peer *other) noexcept:
    cdef size_t size, other_size
    cdef char *host = host_of(one, &size)
    cdef char *other_host = host_of(other, &other_size)
    return size == other_size and memcmp(host, other_host, size) == 0


cdef void take_peer(Peer *peer, msghdr *header) noexcept:
    """Turn the packet's destination into the reply's source, and leave the interface to routing."""
    cdef cmsghdr *control = <cmsghdr *> &peer.control
    cdef unsigned char *info = CMSG_DATA(control)
    peer.address_size = min(header.msg_namelen, sizeof(sockaddr_in6))
    if header.msg_controllen == 0:
        return
    if control.cmsg_level == IPPROTO_IP and control.cmsg_type == IP_PKTINFO:
        memset(info, 0, 4)
        if memcmp(info, info + 4, 4) == 0:  # queued before we asked: only its header's address
            memcpy(info + 4, info + 8, 4)
        peer.control_size = CMSG_SPACE(sizeof(in_pktinfo))
    elif control.cmsg_level == IPPROTO_IPV6 and control.cmsg_type == IPV6_PKTINFO:
        if info[0] != 0xFE or info[1] != 0x80:  # a link-local address needs its interface
            memset(info + 16, 0, 4)
        peer.control_size = CMSG_SPACE(sizeof(in6_pktinfo))


cdef void point(mmsghdr *message, Peer *peer, iovec *vector, size_t address, size_t control) noexcept:
    memset(message, 0, sizeof(mmsghdr))
    message.msg_hdr.msg_name = &peer.address
    message.msg_hdr.msg_namelen = min(address, sizeof(sockaddr_in6))
    message.msg_hdr.msg_control = <void *> &peer.control if control else NULL
    message.msg_hdr.msg_controllen = min(control, sizeof(Control))
    message.msg_hdr.msg_iov = vector
    message.msg_hdr.msg_iovlen = 1


cdef void aim(mmsghdr *message, Peer *peer, iovec *vector, bytes reply) noexcept:
    vector.iov_base, vector.iov_len = PyBytes_AS_STRING(reply), len(reply)
    point(message, peer, vector, peer.address_size, peer.control_size)
