"""What a matrix's operations cost. The unit of work is one entry of a sparse sweep."""

from typing import NamedTuple

# A dense sweep reads an entry in this share of the time, since it needs no index.
DENSE_ENTRY_WORK = 0.3
# One of the m n^2 multiply-adds of a dense Gram matrix costs this much in BLAS.
BLAS_WORK = 0.02
# The Python around a pass over a matrix costs this much.
PASS_WORK = 50_000
# A matrix whose entries are hidden is taken to have this many for each row and each column.
HIDDEN_ENTRIES = 10
# Copying an entry out of tiles takes passes that count, scatter and sort it: about this much.
SPARSE_COPY_WORK = 10
# A sparse copy holds a 32-bit index beside each value.
INDEX_BYTES = 4


class Costs(NamedTuple):
    """Estimates from a matrix's shape and storage alone, so that choices made on them repeat.

    Attributes
    ----------
    entries : float
        How many numbers are stored. An operator has a nominal count, in proportion to m + n.
    density : float or None
        About the share of non-zeros, or None if columns and blocks come as dense arrays.
    product : float
        The work of one pass, with the Python around it.
    gram, row_gram : float
        The work of the methods of these names.
    full_product : float
        The work, for each vector, of multiplying the blocks of ``explicit()`` by many vectors.
    explicit_work, explicit_bytes : float
        The work of ``explicit()``, and the memory that it adds.
    """

    entries: float
    density: float | None
    product: float
    gram: float
    row_gram: float
    full_product: float
    explicit_work: float
    explicit_bytes: float

    @classmethod
    def of(
        cls,
        shape: tuple[int, int],
        *,
        has_columns: bool,
        entries: float,
        density: float | None,
        product: float,
        explicit_work: float = 0,
        explicit_bytes: float = 0,
    ) -> "Costs":
        """Fill in the work of the Gram matrices, which is that of products without columns."""
        m, n = shape
        if has_columns:
            gram = gram_work((m, n), density)
            row_gram = gram_work((n, m), density)
        else:
            gram = n * product
            row_gram = 2 * m * product  # the adjoint's two products do not share a pass
        full_product = m * n * (BLAS_WORK if density is None else density)
        return cls(
            entries, density, product, gram, row_gram, full_product, explicit_work, explicit_bytes
        )


def dense_costs(shape: tuple[int, int]) -> Costs:
    """Return the costs of a storage whose columns are dense, and at hand."""
    entries = shape[0] * shape[1]
    product = entries * DENSE_ENTRY_WORK + PASS_WORK
    return Costs.of(shape, has_columns=True, entries=entries, density=None, product=product)


def sparse_costs(
    shape: tuple[int, int], entries: float, *, has_columns: bool, explicit_bytes: float
) -> Costs:
    """Return the costs of a storage with so many non-zero `entries`."""
    return Costs.of(
        shape,
        has_columns=has_columns,
        entries=entries,
        density=entries / max(shape[0] * shape[1], 1),
        product=entries + PASS_WORK,
        explicit_work=SPARSE_COPY_WORK * entries if explicit_bytes else 0,
        explicit_bytes=explicit_bytes,
    )


def hidden_costs(shape: tuple[int, int], itemsize: int) -> Costs:
    """Return the nominal costs of a storage that is known only by its products."""
    m, n = shape
    entries = HIDDEN_ENTRIES * (m + n)
    return Costs.of(
        shape,
        has_columns=False,
        entries=entries,
        density=None,
        product=entries + PASS_WORK,
        explicit_work=min(m, n) * (entries + PASS_WORK),
        explicit_bytes=m * n * itemsize,
    )


def gram_work(shape: tuple[int, ...], density: float | None) -> float:
    """Return the work of ``B^H diag(w) B`` for entries B of this shape and density."""
    m, n = shape
    if density is None:
        return m * n * (1 + n * BLAS_WORK)
    return m * n * density * (4 + n * density) + n * n
