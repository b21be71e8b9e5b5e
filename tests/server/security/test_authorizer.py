import pytest

from hotset_core.errors import HotsetError, InvalidArgumentError
from hotset_server.config import Settings
from hotset_server.security.authorizer import Access, Authorizer
from hotset_server.security.tokens import Tokens
from hotset_server.transport.addresses import is_exposed

OK, WHO, NO = "OK", "UNAUTHENTICATED", "PERMISSION_DENIED"
NONE, USER, ADMIN = Tokens(), Tokens((b"user",)), Tokens(admin=(b"admin",))
BOTH = Tokens((b"user",), (b"admin",))


def verdict(authorizer, access, authorization):
    try:
        authorizer.check(access, authorization.encode(errors="surrogateescape"))
    except HotsetError as error:
        return error.status
    return OK


@pytest.mark.parametrize(
    ("tokens", "exposed", "reads", "changes"),
    [
        # For a caller with no token, the ordinary one, and the admin one.
        (NONE, False, [OK, OK, OK], [OK, OK, OK]),
        (NONE, True, [OK, OK, OK], [NO, NO, NO]),
        (USER, False, [WHO, OK, WHO], [WHO, OK, WHO]),
        (USER, True, [WHO, OK, WHO], [WHO, NO, WHO]),
        (ADMIN, False, [OK, OK, OK], [WHO, WHO, OK]),
        (ADMIN, True, [OK, OK, OK], [WHO, WHO, OK]),
        (BOTH, False, [WHO, OK, OK], [WHO, NO, OK]),
        (BOTH, True, [WHO, OK, OK], [WHO, NO, OK]),
    ],
)
def test_who_may_do_what(tokens, exposed, reads, changes):
    authorizer = Authorizer(tokens, exposed=exposed)
    for access, expected in zip(Access, ([OK] * 3, reads, changes), strict=True):
        assert [
            verdict(authorizer, access, a) for a in ("", "Bearer user", "bearer admin")
        ] == expected
    assert bool(authorizer.warning) == (exposed and not tokens.ordinary)


@pytest.mark.parametrize(
    "header", ["user", "Basic user", "Bearer", "Bearer use", "Bearer users", "Bearer üser\udcff"]
)
def test_nearly_the_token_is_not_the_token(header):
    assert verdict(Authorizer(USER, exposed=False), Access.READ, header) == WHO


@pytest.mark.parametrize("host", ["127.0.0.1", "127.8.9.10", "localhost", "[::1]"])
def test_loopback(host):
    assert not is_exposed(Settings(listen=f"{host}:1", http=f"{host}:2"))
    assert is_exposed(Settings(listen=f"{host}:1", behind_proxy=True))


@pytest.mark.parametrize("host", ["0.0.0.0", "[::]", "192.0.2.1"])
def test_either_listener_beyond_loopback_exposes_the_server(host):
    assert is_exposed(Settings(listen=f"{host}:1"))
    assert is_exposed(Settings(http=f"{host}:1"))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_file_holds_a_token_a_line_and_wins_over_the_variable(tmp_path, monkeypatch, encoding):
    monkeypatch.setenv("HOTSET_TOKEN", "from-env")
    monkeypatch.setenv("HOTSET_ADMIN_TOKEN", "boss\n")
    (tmp_path / "t").write_bytes(" new \r\n\r\nold\r\n".encode(encoding))
    tokens = Tokens.read(Settings(token_file=str(tmp_path / "t")))
    assert tokens == Tokens((b"new", b"old"), (b"boss",))
    assert "boss" not in repr(tokens)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"\n", "is empty"),
        (b"hush hush", "no spaces"),
        (b"#hush\nhush", "comments"),
        ("hushé".encode(), "ASCII"),
        (b"hush\xff", "not text"),
        (b"boss", "must differ"),
        (None, "cannot read"),
    ],
)
def test_a_bad_token_file_stops_the_server(tmp_path, monkeypatch, content, message):
    monkeypatch.setenv("HOTSET_ADMIN_TOKEN", "boss")
    if content is not None:
        (tmp_path / "t").write_bytes(content)
    with pytest.raises(InvalidArgumentError, match=message) as raised:
        Tokens.read(Settings(token_file=str(tmp_path / "t")))
    assert "hush" not in str(raised.value)


def test_a_secret_that_arrived_empty_does_not_open_the_server(monkeypatch):
    monkeypatch.setenv("HOTSET_TOKEN", "")
    with pytest.raises(InvalidArgumentError, match="HOTSET_TOKEN is empty"):
        Tokens.read(Settings())
