"""Writing a result: back into a copy of its source, or through another format's writer."""

import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from inverse._safe_output import UserError, check_output, whole_file, whole_folder

from .convert import check_fits, fit, fit_metadata
from .formats import format_named, store_at
from .source import Header, Levels, Picture, Pixels, Source, Target, Writer
from .stores import Scratch, whole


class Output:
    """Where a source's result goes. Making one refuses what the format cannot hold."""

    def __init__(self, path: Path, source: Source, headers: Sequence[Header]) -> None:
        self._path, self._source = path, source
        self.format = format = store_at(path) or format_named(path) or source.format
        self._converts = format is not source.format
        if not format.writer:
            raise UserError(f"{format.name} is read but not written; choose another with --format or -o")
        if format.is_store and path.is_dir() and not store_at(path) and any(path.iterdir()):
            raise UserError(f"{path}: this folder is not a {format.name} store, so it will not be replaced")
        check_output(path, [source.path], folder=format.is_store)
        first, *others = headers if source.format.holds == "arrays" or format.is_store else source.headers
        if first.colour == "RGB" and first.length("S") - first.extras == 4:
            first = replace(first, extras=1, alpha="straight")
        self._headers = [first, *others]
        if self._converts and not format.is_store:  # A store holds any arrays.
            if others:
                raise UserError(f"its {len(headers)} arrays can be written only as {source.format.name}")
            check_fits(first, format.name, self._writer.capacity)

    @property
    def _writer(self) -> Writer:
        return self.format.load(self.format.writer)

    @property
    def streams(self) -> bool:
        """It can be written without being in memory whole."""
        return bool(self._writer.create) if self._converts else self._source.streams

    def write(self, arrays: Sequence[Pixels], *, changed: bool = True) -> list[str]:
        """Write the file whole or not at all, and say what else than the pixels differs."""
        with whole_file(self._path) as partial, partial.open("w+b") as file:
            if self._converts:
                picture = Picture(arrays[0], self._headers[0], self._source.metadata)
                picture, notes = fit(picture, self.format.name, self._writer.capacity)
                assert self._writer.write, "a store goes by chunks"
                self._writer.write(file, picture)
                return notes
            if changed:
                return self._source.rewrite(arrays, file, self._path.name)
            with self._source.path.open("rb") as original:  # Encoding again could only lose.
                shutil.copyfileobj(original, file)
            return []

    @contextmanager
    def by_chunks(self, scratch: Scratch, notes: list[str]) -> Iterator[list[Levels]]:
        """Yield stores to fill for each array. The output appears once that has succeeded."""
        source = self._source
        if not self.streams:
            stores = [scratch.array(header.shape, header.dtype) for header in source.headers]
            yield [[store] for store in stores]
            notes += self.write([store[whole(store.shape)] for store in stores])
            return
        with (whole_folder if self.format.is_store else whole_file)(self._path) as partial:
            target = Target(partial.absolute(), self._path.name, scratch, notes)
            if self._converts and (create := self._writer.create):
                capacity = self._writer.capacity
                metadata = fit_metadata(source.metadata, self._headers[0], self.format.name, capacity, notes)
                yield create(target, self._headers, metadata)
            else:
                with source.rewriting(target) as levels:
                    yield levels
