"""PLINK 1 genotypes: a ``.bed`` of calls, a ``.bim`` of variants and a ``.fam`` of people."""

import os
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from fastgamp.common import checks
from fastgamp.common.floating import entry_point
from fastgamp.files.messages import blamed_on
from fastgamp.files.tables.column import Column, Origin
from fastgamp.files.tables.table import Table
from fastgamp.files.text import decode
from fastgamp.matrices import Matrix, thread_count
from fastgamp.matrices.genotypes import GenotypeMatrix

SUFFIXES = (".bed", ".bim", ".fam")

# A .bed starts with two magic bytes, and one that gives the order of its calls.
MAGIC = b"\x6c\x1b"
_BY_PERSON = b"\x00"
_BY_VARIANT = b"\x01"

# A person is told from padding by so many variants and bytes of each, in which all others differ
# from it at least so many times.
_SAMPLED = 1000
_LEAST_GAP = 20
_FAM_FIELDS = {"FID": 0, "IID": 1, "phenotype": 5}


@entry_point
def read_plink(prefix: str | os.PathLike[str], *, threads: int | None = None) -> Matrix:
    """Map PLINK genotypes as a matrix of people by variants, at two bits an entry.

    ``A[i, j]`` counts the first allele of variant j in person i. A missing call is the mean of
    the variant's other calls, or 0 if it has none.

    Parameters
    ----------
    prefix : path
        The files' name without its suffix, or the name of the ``.bed``. Leave that file unchanged
        while the matrix is in use.
    threads : int, optional
        For the pass that finds the means.

    Returns
    -------
    Matrix
        Rows and columns are in the order of the ``.fam`` and the ``.bim``.

    Raises
    ------
    ValueError
        If a file is missing or damaged, or the three do not belong together.

    Notes
    -----
    The file is stored by variant, and so is read twice an iteration. One that is stored by person
    is refused. Newton's method, EP and VAMP expand the columns that they factorise.
    """
    checks.instance("prefix", prefix, str | os.PathLike, "a path")
    return FileSet(prefix).matrix(threads)


def is_bed(path: Path) -> bool:
    """Return True if a file is, or is meant to be, a ``.bed``."""
    if path.suffix != ".bed" or not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(2) == MAGIC or path.with_suffix(".bim").exists()


class FileSet:
    """The three files that share a `prefix`, which may carry the suffix of any of them."""

    def __init__(self, prefix: str | os.PathLike[str]) -> None:
        stem = os.fspath(prefix)
        if stem.endswith(SUFFIXES) and not Path(f"{stem}.bed").exists():
            stem = stem[:-4]
        self.paths = [Path(stem + suffix) for suffix in SUFFIXES]
        self._bed, self._bim, self._fam = self.paths

    def matrix(self, threads: int | None) -> Matrix:
        """Map the calls, once the three files are seen to belong together."""
        size = self._checked_size()
        people = sum(1 for _ in _records(self._fam))
        variants = sum(1 for _ in _records(self._bim))
        bytes_per_variant = -(-people // 4)
        needed = 3 + variants * bytes_per_variant
        with blamed_on(self._bed):
            if size != needed:
                raise ValueError(
                    f"it has {size} bytes, but the {people} people in {self._fam.name} and the"
                    f" {variants} variants in {self._bim.name} need {needed}; it is truncated, or"
                    " the files do not belong together"
                )
            bed = np.asarray(np.memmap(self._bed, np.uint8, "r", 3, (variants, bytes_per_variant)))
            # Up to three people too few leave the size right, but their calls show in the padding.
            if people % 4 and np.ptp(bed[:, -1] >> 2 * (people % 4)):
                raise ValueError(
                    f"it has calls for more people than the {people} in {self._fam.name}"
                )
            if people % 4 != 1 and _ends_in_padding(bed, people):
                raise ValueError(
                    f"it has calls for fewer people than the {people} in {self._fam.name}, whose"
                    " last would have two of the first allele at every variant"
                )
        return GenotypeMatrix(bed, people, thread_count(threads))

    def _checked_size(self) -> int:
        """Return the size of the ``.bed``, or raise unless it starts as one by variant does."""
        with blamed_on(self._bed), self._bed.open("rb") as file:
            head = file.read(3)
            if head == MAGIC + _BY_PERSON:
                raise ValueError("it is stored by person; rewrite it with plink --make-bed")
            if head != MAGIC + _BY_VARIANT:
                raise ValueError("it does not start as a PLINK 1 .bed does, with bytes 6c 1b 01")
            return os.fstat(file.fileno()).st_size

    def variants(self) -> list[str]:
        """Return the variants' identifiers."""
        return [fields[1].decode(errors="replace") for fields in _records(self._bim)]

    def people(self, origin: Origin) -> Table:
        """Return the ids and the phenotype of each person in the ``.fam``."""
        origin = replace(origin, path=self._fam)
        records = list(_records(self._fam))
        columns = []
        for name, k in _FAM_FIELDS.items():
            texts, _ = decode(b"\n".join(fields[k] for fields in records))
            columns.append(Column.from_array(name, np.array(texts.split("\n")), origin))
        return Table(columns, columns[0].origin, list(_FAM_FIELDS))


def as_trait(column: Column, may_have_cases: bool) -> Column:
    """Return the column with PLINK's marks for a missing trait: -9, and 0 beside cases coded 2."""
    if not column.is_numeric:
        return column
    values = column.quantities
    levels = set(values[~np.isnan(values)].tolist()) - {-9}
    marks = [*column.origin.missing, "-9"]
    if may_have_cases and levels <= {0, 1, 2} and levels != {0, 1}:
        marks.append("0")
    return replace(column, origin=replace(column.origin, missing=marks))


def _ends_in_padding(bed: np.ndarray, people: int) -> bool:
    """Return True if the last person's calls are all zero bits, and nobody else comes near that.

    Up to three people too many in a ``.fam`` leave the size right, and get the padding as calls.
    """
    if np.any(bed[:, -1] >> 2 * ((people - 1) % 4) & 3):
        return False
    shifts = np.arange(0, 8, 2, dtype=np.uint8)
    sample = bed[:: 1 + len(bed) // _SAMPLED, :_SAMPLED, None] >> shifts & 3
    counts = np.count_nonzero(sample, axis=0).ravel()[: max(people - 3, 1)]
    return bool(counts.min() >= max(_LEAST_GAP, np.ptp(counts)))


def _records(path: Path) -> Iterator[list[bytes]]:
    """Yield the six fields of each line that is not blank."""
    with blamed_on(path), path.open("rb") as file:
        is_empty = True
        lines = (line for piece in file for line in piece.splitlines())  # a lone CR ends one too
        for number, fields in enumerate(map(bytes.split, lines), 1):
            if 0 < len(fields) < 6:
                raise ValueError(f"line {number} has {len(fields)} fields, and should have 6")
            if fields:
                is_empty = False
                yield fields
        if is_empty:
            raise ValueError("it is empty")
