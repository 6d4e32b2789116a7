"""How long a server takes to reply."""

# The least that we wait for a reply. A resolver needs about as long for a name that it must find.
MIN_WAIT = 0.1
# Nothing waits longer than this, so such a sample has the machine's sleep in it.
MAX_SAMPLE = 20.0


class RoundTrip:
    """A smoothed time and its variation, as TCP keeps them (RFC 6298). Both are 0 at first."""

    def __init__(self) -> None:
        self.smoothed = 0.0
        self.variation = 0.0

    def measure(self, seconds: float) -> None:
        if seconds > MAX_SAMPLE:
            return
        if not self.smoothed:
            self.reset(seconds)
            return
        self.variation += (abs(seconds - self.smoothed) - self.variation) / 4
        self.smoothed += (seconds - self.smoothed) / 8

    def reset(self, seconds: float) -> None:
        self.smoothed = max(seconds, 1e-6)
        self.variation = seconds / 2

    def measure_handshake(self, seconds: float) -> None:
        """No reply can be faster than this, whatever its name."""
        if self.smoothed < seconds <= MAX_SAMPLE:
            self.reset(seconds)

    def limit(self) -> float:
        """After this long, a reply is overdue."""
        return max(self.smoothed + max(4 * self.variation, self.smoothed / 4), MIN_WAIT)
