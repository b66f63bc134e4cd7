"""Check a FITS file's structure and checksums, before Astropy acts on what its headers claim.

Astropy would loop over any number of axes, stop silently at a unit that is cut off, and sum a header as it
would write it, which need not be as it stands in the file.
"""

import math
import os
import re
from typing import IO

import numpy as np

from ..formats import FormatError

_BLOCK_BYTES = 2880
_CARD_BYTES = 80
_MAX_COUNT = 999  # of axes, or of a table's columns
_SUMMED_BYTES = 400 * _BLOCK_BYTES  # how much is read at a time
_ALL_ONES = 2**32 - 1
_INTEGER_CARD = re.compile(rb"([A-Z0-9]+) *= *'? *([-+]?\d+)")


def check_units(file: IO[bytes]) -> None:
    """Raise `FormatError` unless every unit of the file is whole, and has the checksums that it states."""
    size, start, number = file.seek(0, os.SEEK_END), 0, 0
    while start < size:
        file.seek(start)
        first = file.read(2 * _CARD_BYTES)
        if number and not b"XTENSION".startswith(first[:8]):
            if first.startswith(b"BITPIX", _CARD_BYTES):
                raise FormatError(f"the FITS file is damaged: the header of unit {number} has a wrong start")
            return  # The standard allows other records after the last unit.
        file.seek(start)
        cards, has_checksum, header_sum = _read_header(file)
        start, length = file.tell(), _data_bytes(cards, is_primary=not number)
        if start + length > size:  # Missing final padding is accepted, as some writers leave it out.
            raise FormatError("the file is truncated")
        end = start + -(-length // _BLOCK_BYTES) * _BLOCK_BYTES
        if has_checksum or "DATASUM" in cards:
            pieces = (file.read(min(_SUMMED_BYTES, end - at)) for at in range(start, end, _SUMMED_BYTES))
            data_sum = sum(map(_word_sum, pieces))
            # In ones' complement arithmetic, sums are equal if they are equal modulo the largest word.
            wrong_data = (data_sum - cards.get("DATASUM", data_sum)) % _ALL_ONES
            if wrong_data or (has_checksum and (header_sum + data_sum) % _ALL_ONES):
                card = "DATASUM" if wrong_data else "CHECKSUM"
                raise FormatError(
                    f"the FITS file is damaged: unit {number} fails its checksum, {card}; "
                    "if it was edited on purpose, run fitscheck --write --force on it"
                )
        start, number = end, number + 1


def _word_sum(data: bytes) -> int:
    return int(np.frombuffer(data + bytes(-len(data) % 4), ">u4").sum(dtype=np.uint64))


def _read_header(file: IO[bytes]) -> tuple[dict[str, int], bool, int]:
    """Read a header. Return its cards that hold integers, whether it has a CHECKSUM, and its words' sum."""
    cards: dict[str, int] = {}
    has_checksum, total = False, 0
    while len(block := file.read(_BLOCK_BYTES)) == _BLOCK_BYTES:
        total += _word_sum(block)
        for start in range(0, _BLOCK_BYTES, _CARD_BYTES):
            card = block[start : start + _CARD_BYTES]
            if card[:8].rstrip(b" \0") == b"END":
                return cards, has_checksum, total
            # A blank checksum is an unknown one, and zeros keep the place of one that was never worked out.
            has_checksum = has_checksum or bool(re.match(rb"CHECKSUM= *'(?!0{16})\S{16}'", card))
            if match := _INTEGER_CARD.match(card):
                cards.setdefault(match[1].decode(), int(match[2]))
    raise FormatError("the FITS file is damaged or truncated: a header has no end")


def _data_bytes(cards: dict[str, int], *, is_primary: bool) -> int:
    """Return the length of a unit's data, after checking the counts that its header gives."""
    for key in ("NAXIS", "ZNAXIS", "TFIELDS"):
        if not 0 <= cards.get(key, 0) <= _MAX_COUNT:
            raise FormatError(
                f"the FITS file is damaged: {key} is {cards[key]:,}, and the limit is {_MAX_COUNT}"
            )
    lengths, image = (
        [cards.get(f"{key}{n + 1}", -1) for n in range(cards.get(key, 0))] for key in ("NAXIS", "ZNAXIS")
    )
    groups, heap = cards.get("GCOUNT", 1), cards.get("PCOUNT", 0)
    if min(*lengths, *image, groups, heap) < 0:
        raise FormatError("the FITS file is damaged: the length of an axis is missing or negative")
    # A compressed image has a row of its table for each tile.
    tiles = (-(-n // max(cards.get(f"ZTILE{i + 1}", 1 if i else n), 1)) for i, n in enumerate(image))
    if image and "TFIELDS" in cards and math.prod(tiles) > cards.get("NAXIS2", 0):
        raise FormatError("the FITS file is damaged: a compressed image claims more tiles than it has")
    if is_primary and "GCOUNT" in cards and lengths[:1] == [0]:  # This marks random groups, and is no length.
        lengths = lengths[1:]
    return abs(cards.get("BITPIX", 8)) // 8 * groups * (heap + math.prod(lengths)) if lengths else 0
