from collections.abc import Sequence


def likeliest_code_page(words: Sequence[bytes], where: str) -> str:
    return "cp1252"
