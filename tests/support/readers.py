"""Small helpers that the tests of the readers share."""

import io

import scipy.sparse

from fastgamp.files.opening import open_source
from fastgamp.files.tables.column import Origin


def opened(path, **options):
    """Return the source of a file or, if it has parts, of its only likely one."""
    source, _ = open_source(Origin(path, **options)).part(None)
    return source


def dense(X):
    return X.toarray() if scipy.sparse.issparse(X) else X


def saved(save, *arguments, **named):
    """Return the bytes that `save` writes to the file which is its first argument."""
    buffer = io.BytesIO()
    save(buffer, *arguments, **named)
    return buffer.getvalue()
