"""A call of the API that can also be shown as Python."""

from collections.abc import Callable
from typing import Any


class Code:
    """A value, with the Python expression that gives it and the `imports` that the expression needs."""

    def __init__(self, value: Any, text: str, imports: tuple[str, ...] = ()) -> None:
        self._value, self._text, self.imports = value, text, imports

    def __repr__(self) -> str:
        return self._text

    def value(self) -> Any:
        return self._value


class Call(Code):
    """A call of `function` from `module`, on literals or `Code`. Options that are None are left out."""

    def __init__(self, module: str, function: Callable[..., Any], *arguments: Any, **options: Any) -> None:
        self._function, self._arguments = function, arguments
        self.options = {name: value for name, value in options.items() if value is not None}
        words = [*map(repr, arguments), *(f"{name}={value!r}" for name, value in self.options.items())]
        inner = [line for a in (*arguments, *options.values()) if isinstance(a, Code) for line in a.imports]
        imports = dict.fromkeys([*inner, f"from {module} import {function.__name__}"])
        super().__init__(None, f"{function.__name__}({', '.join(words)})", tuple(imports))

    def value(self, **more: Any) -> Any:
        options = {name: value_of(option) for name, option in self.options.items()}
        return self._function(*map(value_of, self._arguments), **options | more)

    def script(self) -> str:
        names = "result, report" if self.options.get("full_output") else "result"
        return "\n".join([*self.imports, f"{names} = {self!r}"])


def value_of(argument: Any) -> Any:
    return argument.value() if isinstance(argument, Code) else argument
