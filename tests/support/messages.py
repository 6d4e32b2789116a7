"""dnspython is the client and the oracle."""

import socket
import time

import dns.edns
import dns.flags
import dns.message
import dns.rcode
import dns.rrset

WAIT = 10


def until(condition, seconds=WAIT, every=0.003):
    """Wait for what another thread or process is about to do."""
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(every)
    return result


def question(name, rtype="A", **options):
    return dns.message.make_query(name, rtype, **{"use_edns": 0, **options})


def rrset(line):
    name, ttl, rtype, data = line.split(None, 3)
    return dns.rrset.from_text(name, int(ttl), "IN", rtype, data)


def response(query, *answers, rcode="NOERROR", authority=(), additional=()):
    """In each line, @ stands for the name asked."""
    reply = dns.message.make_response(query, recursion_available=True, pad=0)
    reply.set_rcode(dns.rcode.from_text(rcode))
    name = query.question[0].name.to_text()
    for section, lines in zip(reply.sections[1:], (answers, authority, additional), strict=True):
        section.extend(rrset(line.replace("@", name, 1)) for line in lines)
    return reply


def soa(ttl=300, minimum=60):
    return f"example. {ttl} SOA ns.example. admin.example. 1 2 3 4 {minimum}"


def values(reply):
    return [item.to_text() for records in reply.answer for item in records]


def status(reply):
    return dns.rcode.to_text(reply.rcode())


def flags(reply):
    return set(dns.flags.to_text(reply.flags).split())


def errors(reply):
    return [int(option.code) for option in reply.options if option.otype == dns.edns.EDE]


def error_text(reply):
    return " ".join(option.text or "" for option in reply.options if option.otype == dns.edns.EDE)


def parse(wire):
    return dns.message.from_wire(wire, one_rr_per_rrset=True)


def read_exactly(sock, size):
    data = b""
    while len(data) < size:
        if not (chunk := sock.recv(size - len(data))):
            raise EOFError
        data += chunk
    return data


def framed(message):
    wire = message if isinstance(message, bytes) else message.to_wire(max_size=65535)
    return len(wire).to_bytes(2) + wire


def read_frame(sock):
    return read_exactly(sock, int.from_bytes(read_exactly(sock, 2)))


def is_closed(sock):
    try:
        return sock.recv(1) == b""
    except ConnectionError:
        return True


class Client:
    """One socket, so that a test can send now and read later."""

    def __init__(self, address, tcp=False, source=None, tls=None):
        family = socket.AF_INET6 if ":" in address[0] else socket.AF_INET
        self.socket = socket.socket(family, socket.SOCK_STREAM if tcp else socket.SOCK_DGRAM)
        self.socket.settimeout(WAIT)
        self.tcp = tcp
        if source:
            self.socket.bind((source, 0))
        self.socket.connect(address)
        if tls:
            self.socket = tls.wrap_socket(self.socket, server_hostname="dns.test")

    def send(self, message):
        wire = message if isinstance(message, bytes) else message.to_wire()
        self.socket.sendall(framed(wire) if self.tcp else wire)
        return self

    def read_wire(self):
        return read_frame(self.socket) if self.tcp else self.socket.recv(65535)

    def read(self):
        return parse(self.read_wire())

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.socket.close()
