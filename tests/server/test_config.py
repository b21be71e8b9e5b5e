import pytest

from hotset import InvalidArgumentError
from hotset_core.sizes import MIB
from hotset_server.config import Settings, load_settings
from hotset_server.memory.machine import usable_memory
from tests.models import store_of


@pytest.fixture
def toml(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path / "hotset.toml"


def test_flags_beat_variables_which_beat_the_file(toml, monkeypatch):
    toml.write_text(
        'policy = "lru"\nmemory_limit = "1GB"\nthreads = 3\n[policy_options]\ndamping = 0.9'
    )
    monkeypatch.setenv("HOTSET_MEMORY_LIMIT", "2GB")
    monkeypatch.setenv("HOTSET_POLICY", "gdsf")
    settings = load_settings(flags={"policy": "marker", "threads": None})
    assert (settings.policy, settings.memory_limit_bytes, settings.threads) == (
        "marker",
        2 * 10**9,
        3,
    )
    assert settings.policy_options == {"damping": 0.9}
    assert (settings.store, settings.listen) == ("./models", "127.0.0.1:50051")


def test_shares_are_of_the_machine_and_then_of_the_limit():
    assert Settings(memory_limit="50%").memory_limit_bytes == usable_memory() // 2
    assert Settings(memory_limit="200MiB", cache_budget="25%").cache_budget_bytes == 50 * MIB


def test_paths_in_a_file_are_relative_to_it(tmp_path):
    (tmp_path / "a.toml").write_text('store = "models"')
    assert load_settings(str(tmp_path / "a.toml")).store == str(tmp_path / "models")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_from_notepad_reads_the_same(toml, encoding):
    toml.write_bytes('pinned = ["škoda"]\r\nmemory_limit = 123456789\r\n'.encode(encoding))
    settings = load_settings()
    assert (settings.pinned, settings.memory_limit_bytes) == (("škoda",), 123456789)


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        (
            'memory_limt = "1GB"',
            'memory_limt: there is no such setting; did you mean "memory_limit"',
        ),
        ('memory_limit = "lots"', 'memory_limit: "lots" is not a size'),
        ('memory_limit = "150%"', "is not a size"),
        ("cache_budget = -1", "is not a size"),
        ("threads = 0", "not a whole number above zero"),
        ('packed_only = "maybe"', "packed_only"),
        ('listen = "localhost"', "not an address"),
        ("store = 5", "expected text"),
        ("memory_limit = 1GB", r"not valid TOML.*line 1"),
    ],
)
def test_a_wrong_setting_is_named(toml, text, complaint):
    toml.write_text(text)
    with pytest.raises(InvalidArgumentError, match=complaint):
        load_settings()


def test_a_named_file_must_exist(toml):
    with pytest.raises(InvalidArgumentError, match=r"cannot read absent\.toml"):
        load_settings("absent.toml")


def test_commands_with_no_store_flag_use_the_configured_one(toml, hotset):
    store_of(toml.with_name("elsewhere"), {"vw/golf": 1})
    toml.write_text('store = "elsewhere"')
    assert "vw/golf" in hotset("models", "list").stdout
    assert "no store at x" in hotset("models", "list", env={"HOTSET_STORE": "x"}, expect=1).stderr


def test_a_command_can_read_only_the_settings_that_it_uses(tmp_path, monkeypatch):
    file = tmp_path / "hotset.toml"
    file.write_text('store = "/models"\nlisten = "nowhere"\nnovelty = 1')
    monkeypatch.setenv("HOTSET_LOG_LEVEL", "loud")
    assert load_settings(str(file), only=["store"]).store == "/models"
    file.write_text('stor = "/models"')
    with pytest.raises(InvalidArgumentError, match='did you mean "store"'):
        load_settings(str(file), only=["store"])
