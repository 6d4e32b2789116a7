from tests.support.messages import until
from tests.support.running import put


def test_unknown_names_are_refused_and_no_error_quotes_a_password(with_web):
    server = with_web('[groups.kids]\nclients = ["127.0.0.2"]')
    http = server.http
    for group, status in (("kids", 200), ("default", 200), ("kid", 400)):
        reply = http.get("explain", params={"name": "a.example", "group": group})
        assert reply.status_code == status
    assert "the groups are kids, default" in reply.json()["error"]
    rule = {"op": "add_rule", "effect": "block", "name": "a.example"}
    for key in ("group", "type", "client"):
        reply = http.post("change", json={"change": {**rule, key: "nonsense"}})
        assert (reply.status_code, "nonsense" in reply.text) == (400, True)

    put(server.path, 'routes.lan = "htps://me:s3cret@127.0.0.1/dns-query"')
    until(lambda: http.get("stats").json()["reload_error"])
    replies = [http.get("stats"), http.get("config"), http.post("preview", json={"change": rule})]
    assert [reply.status_code for reply in replies] == [200, 200, 400]
    assert "s3cret" not in "".join(reply.text for reply in replies)
