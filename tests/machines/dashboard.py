"""The dashboard's API, as a browser on the network uses it."""

import httpx2

from tests.machines.machine import PATIENCE, SERVER
from tests.support.messages import until


class Dashboard:
    """It keeps its cookie, as a browser does, and opens a new connection for each request."""

    def __init__(self, host=SERVER):
        self.url = f"http://{host}:8053/"
        self.headers = {"origin": self.url.rstrip("/")}
        self.cookies = httpx2.Cookies()

    def request(self, method, path, **options):
        with httpx2.Client(cookies=self.cookies, timeout=PATIENCE, trust_env=False) as client:
            response = client.request(method, self.url + path, headers=self.headers, **options)
        self.cookies.update(response.cookies)
        return response

    def is_up(self):
        try:
            return self.request("GET", "healthz").is_success
        except httpx2.TransportError:
            return False

    def call(self, method, route, **options):
        response = self.request(method, f"api/v1/{route}", **options)
        assert response.is_success, response.text
        return response.json()

    def get(self, route):
        until(self.is_up, PATIENCE)
        return self.call("GET", route)

    def log_in(self, **secret):
        until(self.is_up, PATIENCE)
        self.call("POST", "login", json=secret)
        return self

    def open(self, printed):
        """Follow the link that `namesieve dashboard` has printed."""
        (link,) = (line for line in printed.splitlines() if line.startswith(self.url))
        return self.log_in(code=link.partition("code=")[2])

    def change(self, op, **fields):
        return self.call("POST", "change", json={"change": {"op": op, **fields}})
