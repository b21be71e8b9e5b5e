"""Text files that should be UTF-8, as Windows tools also save them."""

import codecs


def marked_encoding(start: bytes) -> str:
    """UTF-16 if the file's first bytes mark it so, else UTF-8. Either codec drops the mark."""
    wide = start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    return "utf-16" if wide else "utf-8-sig"
