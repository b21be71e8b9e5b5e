"""The server's settings: flags, over HOTSET_* variables, over hotset.toml, over defaults."""

import os
import tomllib
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

import xxhash

from hotset_core.errors import InvalidArgumentError, quoted, suggestion
from hotset_core.sizes import parse_size
from hotset_core.text import marked_encoding
from hotset_server.memory.machine import usable_cores, usable_memory

DEFAULT_FILE = "hotset.toml"


def _text(value: object) -> str:
    if not isinstance(value, str):
        raise InvalidArgumentError(f"expected text, not {value}")
    return value


def _path(value: object) -> str:
    return os.path.expanduser(_text(value))


def _size(value: object) -> int:
    return parse_size(str(value))


def _size_or_share(value: object) -> str:
    parse_size(str(value), whole=0)
    return str(value)


def _count(value: object) -> int:
    if not (str(value).isascii() and str(value).isdigit() and int(str(value)) > 0):
        raise InvalidArgumentError(f"{quoted(str(value))} is not a whole number above zero")
    return int(str(value))


def _switch(value: object) -> bool:
    return _choice("true", "false", "1", "0", "yes", "no")(value) in ("true", "1", "yes")


def _choice(*allowed: str) -> Callable[[object], str]:
    def read(value: object) -> str:
        if str(value).lower() not in allowed:
            raise InvalidArgumentError(f"{quoted(str(value))} is none of {', '.join(allowed)}")
        return str(value).lower()

    return read


def _address(value: object) -> str:
    host, _, port = str(value).rpartition(":")
    if "/" in host or not (port.isascii() and port.isdigit() and int(port) < 2**16):
        raise InvalidArgumentError(f"{quoted(str(value))} is not an address like 127.0.0.1:50051")
    return f"{host or '127.0.0.1'}:{port}"


def _names(value: object) -> tuple[str, ...]:
    items = value if isinstance(value, list | tuple) else _text(value).split(",")
    return tuple(_text(item) for item in items)


def _table(value: object) -> Mapping[str, object]:
    if isinstance(value, dict):
        return value
    pairs = (pair.partition("=") for pair in _names(value))
    return {name.strip(): setting.strip() for name, _, setting in pairs}


def _setting(read: Callable[[object], object], default: object = None) -> Any:
    return field(default_factory=lambda: default, metadata={"read": read})


@dataclass(frozen=True)
class Settings:
    """Each field is a key of hotset.toml; docs/configuration.md explains them."""

    store: str = _setting(_path, "./models")
    packed_only: bool = _setting(_switch, False)
    disk_cache: str | None = _setting(_path)
    disk_cache_size: int = _setting(_size, 10 * 2**30)

    listen: str = _setting(_address, "127.0.0.1:50051")
    http: str | None = _setting(_address)
    transport: str = _setting(_choice("auto", "ngh2", "grpcio"), "auto")
    threads: int | None = _setting(_count)
    max_in_flight: int = _setting(_count, 256)
    drain_seconds: int = _setting(_count, 20)

    tls_cert: str | None = _setting(_path)
    tls_key: str | None = _setting(_path)
    tls_client_ca: str | None = _setting(_path)
    token_file: str | None = _setting(_path)
    admin_token_file: str | None = _setting(_path)
    behind_proxy: bool = _setting(_switch, False)

    log_format: str = _setting(_choice("text", "json"), "text")
    log_level: str = _setting(_choice("debug", "info", "warning", "error"), "info")

    memory_limit: str = _setting(_size_or_share, "75%")
    cache_budget: str | None = _setting(_size_or_share)
    policy: str = _setting(_text, "adaptive")
    policy_options: Mapping[str, object] = _setting(_table, {})
    pinned: tuple[str, ...] = _setting(_names, ())
    save_state: bool = _setting(_switch, True)
    state_file: str | None = _setting(_path)
    forecaster: str | None = _setting(_path)
    prefetch: bool = _setting(_switch, False)

    trace: str | None = _setting(_path)
    trace_max_size: int = _setting(_size, 64 * 2**20)
    trace_keep: int = _setting(_count, 4)

    @property
    def memory_limit_bytes(self) -> int:
        return parse_size(self.memory_limit, usable_memory())

    @property
    def cache_budget_bytes(self) -> int:
        """The most that the cache may hold, even if the limit would leave it more."""
        return parse_size(self.cache_budget or "100%", self.memory_limit_bytes)

    @property
    def thread_count(self) -> int:
        return self.threads or usable_cores()

    @property
    def state_path(self) -> Path | None:
        """Never inside the store, which may be read-only, shared or someone's own folder."""
        if not self.save_state:
            return None
        if self.state_file:
            return Path(self.state_file)
        home = os.environ.get("XDG_STATE_HOME") or os.path.expanduser("~/.local/state")
        location = self.store if "://" in self.store else os.path.realpath(self.store)
        return Path(home, "hotset", xxhash.xxh3_64_hexdigest(os.fsencode(location)) + ".state")


_READERS = {setting.name: setting.metadata["read"] for setting in fields(Settings)}


def load_settings(
    file: str | None = None,
    flags: Mapping[str, object] | None = None,
    *,
    only: Collection[str] | None = None,
) -> Settings:
    """Without a `file`, HOTSET_CONFIG is read, or else hotset.toml if there is one.

    With `only`, other keys and variables are neither read nor checked, unless a key seems to be
    one of these misspelt.
    """
    variables = {
        name: os.environ.get(f"HOTSET_{name.upper()}") or None for name in only or _READERS
    }
    return Settings(
        **_read_file(file or os.environ.get("HOTSET_CONFIG"), only)
        | read_values(variables, lambda name: f"HOTSET_{name.upper()}")
        | read_values(flags or {}, lambda name: "--" + name.replace("_", "-"))
    )


def read_values(values: Mapping[str, object], where: Callable[[str], str] = str) -> dict[str, Any]:
    """Check and convert the settings that are not None. `where` names one in an error."""
    read = {}
    for name, value in values.items():
        try:
            if name not in _READERS:
                raise InvalidArgumentError(f"there is no such setting{suggestion(name, _READERS)}")
            if value is not None:
                read[name] = _READERS[name](value)
        except InvalidArgumentError as error:
            raise InvalidArgumentError(f"{where(name)}: {error}") from None
    return read


def decode_text(data: bytes) -> str:
    """A small file as an editor or PowerShell saves it."""
    return data.decode(marked_encoding(data))


def _read_file(file: str | None, only: Collection[str] | None) -> dict[str, Any]:
    path = Path(file or DEFAULT_FILE)
    if file is None and not path.exists():
        return {}
    try:
        table = tomllib.loads("\n".join(decode_text(path.read_bytes()).splitlines()))
    except OSError as error:
        raise InvalidArgumentError(f"cannot read {path}: {error.strerror}") from None
    except UnicodeError:
        raise InvalidArgumentError(f"{path} is not UTF-8 text; save it as UTF-8") from None
    except tomllib.TOMLDecodeError as error:
        raise InvalidArgumentError(f"{path} is not valid TOML: {error}") from None
    if only:
        table = {
            name: value
            for name, value in table.items()
            if name in only or (name not in _READERS and suggestion(name, only))
        }
    values = read_values(table, lambda name: f"{path}, {name}")
    for name, value in values.items():
        if _READERS[name] is _path and "://" not in value:
            values[name] = os.path.join(os.path.dirname(path), value)
    return values
