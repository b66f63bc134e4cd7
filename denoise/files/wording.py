"""Lists of things, as messages give them."""

from collections.abc import Mapping


def one_of(words: list[str]) -> str:
    """Join words as alternatives: "a, b or c"."""
    return " or ".join(filter(None, (", ".join(words[:-1]), words[-1])))


def first_few(words: list[str], limit: int = 3) -> str:
    """Join the first `limit` words with commas, and add "..." if there are more."""
    return ", ".join(words[:limit]) + ", ..." * (len(words) > limit)


def those_present(descriptions: Mapping[str, object]) -> tuple[str, ...]:
    """Return the descriptions whose values are true or not empty."""
    return tuple(description for description, is_present in descriptions.items() if is_present)
