"""Readers for the Conic Benchmark Format and for SDPA's sparse format."""

import codecs
import gzip
import math
import re
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from problems.conic.form import Cone, Conic, Rows, batched

NEWEST_CBF = 3
# The least and the greatest size of each cone that is read.
CBF_CONES = {
    "F": (1, math.inf),
    "L=": (1, math.inf),
    "L+": (1, math.inf),
    "L-": (1, math.inf),
    "Q": (1, math.inf),
    "QR": (2, math.inf),
    "EXP": (3, 3),
}


class FormatError(ValueError):
    """A file is malformed, or uses a part of its format that is not supported."""


def _text(path: Path) -> str:
    content = path.read_bytes()
    if content.startswith(b"\x1f\x8b"):
        try:
            content = gzip.decompress(content)
        except (OSError, EOFError, zlib.error) as error:
            raise FormatError(f"{path.name}: the gzip archive is damaged ({error})") from None
    wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    return content.decode("utf-16" if wide else "utf-8-sig", errors="replace")  # Only comments may be other than ASCII.


def _finite(word: str) -> float:
    if not math.isfinite(number := float(word)):
        raise ValueError(word)
    return number


def _count(word: str) -> int:
    if (number := int(word)) < 0:
        raise ValueError(word)
    return number


class _Lines:
    """The lines of a file that hold data, with errors that say where they are."""

    def __init__(self, path: Path, comments: tuple[str, ...], separators: str = r"\s"):
        numbered = enumerate(_text(path).splitlines(), start=1)
        kept = [(at, line) for at, line in numbered if line.strip() and not line.lstrip().startswith(comments)]
        self.waiting = kept[::-1]
        self.word = re.compile(f"[^{separators}]+")
        self.name = path.name
        self.number = 0

    def __bool__(self) -> bool:
        return bool(self.waiting)

    def error(self, message: str) -> FormatError:
        return FormatError(f"{self.name}, line {self.number}: {message}")

    def take(self, what: str, *types: Callable[[str], Any], remark: bool = False) -> list:
        """The next line, as one value of each type. With `remark`, text may follow them."""
        if not self.waiting:
            raise self.error(f"the file ends where {what} should follow")
        self.number, line = self.waiting.pop()
        words = self.word.findall(line)
        if remark and not any(re.match(r"[-+.]?\d", word) for word in words[len(types) :][:1]):
            words = words[: len(types)]
        try:
            return [convert(word) for convert, word in zip(types, words, strict=True)]
        except ValueError:
            raise self.error(f"expected {what}, but found {line.strip()[:60]!r}") from None

    def check_index(self, what: str, index: int, first: int, last: int) -> None:
        if not first <= index <= last:
            raise self.error(f"{what} {index} is not between {first} and {last}")


def _cbf_domains(lines: _Lines) -> list[tuple[str, int]]:
    total, count = lines.take("the numbers of entries and of cones", _count, _count)
    domains = []
    for _ in range(count):
        name, size = lines.take("a cone and its size", str, _count)
        if name not in CBF_CONES:
            raise lines.error(f"the cone {name} is not supported, only {', '.join(CBF_CONES)}")
        least, greatest = CBF_CONES[name]
        if not least <= size <= greatest:
            raise lines.error(f"the cone {name} cannot have size {size}")
        domains.append((name, size))
    if _total(domains) != total:
        raise lines.error(f"the cones have {_total(domains)} entries, but {total} were announced")
    return domains


def _total(domains: list[tuple[str, int]]) -> int:
    return sum(size for _, size in domains)


def _cbf_entries(lines: _Lines, **sizes: int) -> dict[tuple[int, ...], float]:
    """A list of coordinates, with one index for each of `sizes`."""
    entries = {}
    (count,) = lines.take("the number of entries", _count)
    for _ in range(count):
        *place, value = lines.take(f"{', '.join(sizes)} and a finite value", *[int] * len(sizes), _finite)
        for (what, size), index in zip(sizes.items(), place, strict=True):
            lines.check_index(what, index, 0, size - 1)
        if tuple(place) in entries:
            raise lines.error("this entry was given before")
        entries[tuple(place)] = value
    return entries


def _cbf_section(lines: _Lines, keyword: str, earlier: dict[str, Any]) -> Any:
    variables = _total(earlier.get("VAR", []))
    rows = _total(earlier.get("CON", []))
    match keyword:
        case "VER":
            (version,) = lines.take("the version", int)
            lines.check_index("version", version, 1, NEWEST_CBF)
            return version
        case "OBJSENSE":
            (sense,) = lines.take("MIN or MAX", ["MIN", "MAX"].index)
            return -1 if sense else 1
        case "VAR" | "CON":
            return _cbf_domains(lines)
        case "OBJACOORD":
            return _cbf_entries(lines, variable=variables)
        case "OBJBCOORD":
            return lines.take("the objective's constant", _finite)[0]
        case "ACOORD":
            return _cbf_entries(lines, row=rows, variable=variables)
        case "BCOORD":
            return _cbf_entries(lines, row=rows)
    raise lines.error(f"the section {keyword[:60]!r} is not supported")


def _cbf_rows(name: str, matrix: sparse.csr_matrix, offset: np.ndarray) -> Rows:
    size = len(offset)
    match name:
        case "L=":
            return Rows(Cone("zero"), matrix, offset)
        case "L+":
            return Rows(Cone("nonnegative"), matrix, offset)
        case "L-":
            return Rows(Cone("nonnegative"), -matrix, -offset)
        case "EXP":
            return Rows(Cone("exponential", 3), matrix[::-1], offset[::-1])
        case "QR":  # 2 a b = ((a + b)^2 - (a - b)^2) / 2
            turn = sparse.block_diag([np.array([[1, 1], [1, -1]]) / np.sqrt(2), sparse.identity(size - 2)], "csr")
            return Rows(Cone("second_order", size), turn @ matrix, turn @ offset)
    return Rows(Cone("second_order", size) if size > 1 else Cone("nonnegative"), matrix, offset)


def _vector(entries: dict[tuple[int, ...], float], size: int) -> np.ndarray:
    vector = np.zeros(size)
    vector[[index for (index,) in entries]] = list(entries.values())
    return vector


def _matrix(entries: dict[tuple[int, ...], float], shape: tuple[int, int]) -> sparse.csr_matrix:
    places = np.array(list(entries), dtype=int).reshape(-1, 2)
    return sparse.csr_matrix((list(entries.values()), tuple(places.T)), shape, dtype=float)


def read_cbf(path: Path) -> Conic:
    """A CBF file, gzipped or not, with continuous scalar variables and the cones of `CBF_CONES`."""
    lines = _Lines(Path(path), comments=("#",))
    sections: dict[str, Any] = {}
    while lines:
        (keyword,) = lines.take("the name of a section", str)
        if keyword in sections:
            raise lines.error(f"the section {keyword} was given before")
        sections[keyword] = _cbf_section(lines, keyword, sections)
    for keyword in "VER", "OBJSENSE", "VAR":
        if not sections.get(keyword):
            raise lines.error(f"the file ends without a section {keyword}")

    constraints = sections.get("CON", [])
    n = _total(sections["VAR"])
    m = _total(constraints)
    matrix = sparse.vstack([_matrix(sections.get("ACOORD", {}), (m, n)), sparse.identity(n)], format="csr")
    offset = _vector(sections.get("BCOORD", {}), m + n)
    rows = []
    start = 0
    for name, size in constraints + sections["VAR"]:
        if name != "F":
            rows.append(_cbf_rows(name, matrix[start : start + size], offset[start : start + size]))
        start += size
    sense = sections["OBJSENSE"]
    q = sense * _vector(sections.get("OBJACOORD", {}), n)
    return Conic(q, batched(rows), constant=sense * sections.get("OBJBCOORD", 0.0), sense=sense)


def read_sdpa(path: Path) -> Conic:
    """The least c.x with sum_k x_k F_k - F_0 semidefinite. A block of negative size is diagonal."""
    lines = _Lines(Path(path), comments=('"', "*"), separators=r"\s,(){}=")
    (n,) = lines.take("the number of variables", _count, remark=True)
    (count,) = lines.take("the number of blocks", _count, remark=True)
    sizes = lines.take(f"the sizes of {count} blocks", *[int] * count, remark=True)
    if 0 in (n, count, *sizes):
        raise lines.error("there must be variables and blocks, and no block may be empty")
    q = np.array(lines.take(f"{n} finite costs", *[_finite] * n, remark=True))

    blocks: list[dict[tuple[int, ...], float]] = [{} for _ in sizes]
    while lines:
        k, block, i, j, value = lines.take("matrix, block, row, column and a finite value", *[int] * 4, _finite)
        lines.check_index("matrix", k, 0, n)
        lines.check_index("block", block, 1, count)
        size = sizes[block - 1]
        lines.check_index("row", i, 1, abs(size))
        lines.check_index("column", j, 1, abs(size))
        if size < 0 and i != j:
            raise lines.error(f"block {block} is diagonal, but this entry is not")
        places = [i - 1] if size < 0 else [(i - 1) * size + j - 1, (j - 1) * size + i - 1]
        if (places[0], k) in blocks[block - 1]:
            raise lines.error("this entry, or its mirror image, was given before")
        blocks[block - 1].update({(place, k): value for place in places})

    rows = []
    for size, entries in zip(sizes, blocks, strict=True):
        cone = Cone("semidefinite", size**2) if size > 1 else Cone("nonnegative")
        F = _matrix(entries, (size**2 if size > 0 else -size, n + 1))
        rows.append(Rows(cone, F[:, 1:], -F[:, 0].toarray().ravel()))
    return Conic(q, batched(rows))
