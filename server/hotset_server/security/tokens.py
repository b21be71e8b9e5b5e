"""Bearer tokens, from files or the environment. No message here repeats one."""

import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Self

from hotset_core.errors import InvalidArgumentError
from hotset_server.config import Settings, decode_text


@dataclass(frozen=True, slots=True)
class Tokens:
    """The accepted bearer tokens, ordinary and admin."""

    ordinary: tuple[bytes, ...] = field(default=(), repr=False)
    admin: tuple[bytes, ...] = field(default=(), repr=False)

    @classmethod
    def read(cls, settings: Settings) -> Self:
        ordinary = _read(settings.token_file, "HOTSET_TOKEN")
        admin = _read(settings.admin_token_file, "HOTSET_ADMIN_TOKEN")
        if set(ordinary) & set(admin):
            raise InvalidArgumentError("the admin token must differ from the ordinary token")
        return cls(ordinary, admin)


def _read(file: str | None, variable: str) -> tuple[bytes, ...]:
    """One token a line, so that an old and a new one can overlap."""
    if file:
        where, text = f"the token file {file}", _text_of(file)
    elif variable in os.environ:
        where, text = variable, os.environ[variable]
    else:
        return ()
    tokens = [token for line in text.splitlines() if (token := line.strip())]
    # A secret that failed to arrive must not leave the server open.
    if not tokens:
        raise InvalidArgumentError(f"{where} is empty; put a token in it, or leave it out")
    if not all(map(_is_token, tokens)):
        raise InvalidArgumentError(
            f"{where} must hold one token a line, in ASCII, with no spaces or comments"
        )
    return tuple(token.encode() for token in tokens)


def _is_token(text: str) -> bool:
    return text.isascii() and text.isprintable() and " " not in text and text[0] != "#"


def _text_of(file: str) -> str:
    try:
        return decode_text(Path(file).read_bytes())
    except OSError as error:
        raise InvalidArgumentError(f"cannot read the token file {file}: {error.strerror}") from None
    except UnicodeError:
        raise InvalidArgumentError(f"the token file {file} is not text") from None
