"""The command line.

``fastgamp COMMAND --help`` lists each command's flags. These rules complete the manual's pages on
the commands and their files.

**Blocks and groups.** ``where=`` is a size, indices from 0, or a mask of three or more 0s and 1s. A
block of rows takes its own part of Y, and of any value that is as long. With a group prior, Y may
have several columns. ``multinomial`` takes any labels, text too, in their sorted order. In CSV the
columns of x are then named ``x_0``, ``x_1``, ... or after the classes.

**Formats.** Only PLINK and MATLAB v4 need their suffix, and ``.csv``, ``.mtx`` and ``.svm`` settle
a doubt. Text may be UTF-8, UTF-16, UTF-32 or Windows-1252, with any line ends. ``FILE:NAME`` also
picks a struct's field (``file.mat:Problem.A``), a column by its number from 1, or a member of a zip
archive; ``book.xlsx:Sheet2:y`` picks a sheet and a column.

- Excel: a formula gives the value that was saved, and a merged range gives its value to each cell.
  Save ``.xls``, ``.ods`` and Strict Open XML as a usual ``.xlsx``.
- Parquet, Feather, Arrow streams: an unnamed pandas index names the rows. A named one is a column,
  as in CSV. A column of pandas' ``category`` or Arrow's dictionary type holds categories.
- Matrix Market: every field and symmetry, and ``vector`` objects. Duplicates add up.
- LIBSVM: 1-based unless an index is 0. Lines may be unsorted, commented or only a label. The model
  keeps the base and the width, and ``predict`` counts the entries that it never saw and drops.
- NumPy: ``.npy`` is mapped, not loaded. SciPy's sparse ``.npz`` works. Pickles are refused.
- MATLAB: v4 to v7.3, and one matrix as text. From Octave, save several with ``save -v7``.
- HDF5 and netCDF-4: datasets by their path, and AnnData's sparse groups. Links and virtual datasets
  are followed within the file alone. A value is the stored one times ``scale_factor``, plus
  ``add_offset``. ``_FillValue`` and ``missing_value`` mark a missing one, and so does a dataset's
  fill value, unless that is 0 or like the other values. Filters such as Blosc need ``hdf5plugin``.
- PLINK: name the ``.bed`` or the prefix. As Y, it gives the ``.fam``'s phenotype. The output names
  the variants.
- zip: Deflate64 and passwords are refused.

**Tables.**

- A row that starts with ``#`` is a comment if a space follows, if it does not fit the table, or if
  it comments out a number. Else it is data, like the id ``#1001``. ``# a,b,c`` above the data is
  the header, if there is no other.
- A first row of numbers is a header if they are pandas' 0, 1, 2, or are in order and unlike eight
  or more rows below, as wavelengths are.
- The first columns with no name, as pandas and R write, hold the rows' names.
- An empty line is a row only in a single column. At the end of a file, one blank row is data, and
  several are a spreadsheet's unused ones. ``solve`` skips a blank row that has no measurement.
- A total is one of the last two rows, or has a word like "Total", and at least half of its numbers
  are the sums of their columns, or of the rows since the last total, to within rounding. With such
  a word they may be the means. A match that could be luck does not count.
- If nothing shows what ``1,200`` is, or ``1.200`` among semicolons, ``--decimal`` must say.
- Among numbers, ``-``, ``.`` and ``None`` are missing too. Among text, ``--missing`` replaces the
  usual words.
- A row that is too short is accepted if the columns that it lacks are ignored.
- Dates may have a time and a zone, English months' names, or no separators, as in ``20240120``.
  A month or a quarter is its first day. ``20.01.2024`` starts with the day. A two-digit year is
  from 1969 to 2039, and any other is refused. ``predict`` reads dates that fit two orders in that
  of the training file.
- Spellings of one label are joined: ``1`` and ``1.0``, ``TRUE`` and ``True``, ``North`` and
  ``north``. But ``007`` and ``7``, ``1.1`` and ``1.10``, and ``Aa`` and ``AA`` stay apart, as do
  declared categories. Predicted classes are written to CSV as the training file most often had
  them. In JSON and ``.npz``, plain numbers are numbers.

**Ids.** A column is one if it is named FID or IID, or if over 90% of its values differ and it is
text or has a name like ``id``. Two inputs are paired by the first of these that matches their rows
one to one:

1. FID and IID, which in a phenotype file without a header are the first two columns;
2. ids of one name, which may be 30 or more distinct whole numbers;
3. two columns of distinct values, of any names, that have at least half of them in common;
4. the rows' names. Those that only count the rows pair with a shuffled or shortened copy alone;
5. all the columns that both have, together.

Ids match by meaning, so ``007`` is ``7``, unless that would join two of them. Shared dates and
measurements pair rows too, but stay features. A number with a fraction is an id only by its name,
or if all have one width, as ``20417.000312``. A file for ``--groups``, or for a prior's ``@FILE``,
is paired in the same way with the names of the columns.

**Limits.** *Memory* is the machine's, or the limit of the process or its container if that is less.
On Windows it is taken as 1 TiB. A file may have at most:

- an eighth of memory as text, or as what a pipe or a compressed file holds;
- in a table, 1,000,000 columns, a cell for each 32 bytes of memory and a column for each 2000, and
  131,072 characters in a cell;
- in a sparse matrix, a row or a column for each 150 bytes of memory;
- three layers of compression, which expand 1000 times, once past 128 MiB.

Without ``--groups`` or ``--prior``, ``fit`` and ``predict`` count only the columns that have
entries, so hashed indices cost nothing. If the largest is above 2^20, ``--coefficients`` lists only
those columns. A damaged ``.mat`` or HDF5 file can crash or hang its library, so these are read in a
child process, except on Windows and in a daemonic process.
"""

import argparse
import io
import sys
from collections.abc import Sequence

import fastgamp
from fastgamp.cli import _demo, _experiments, _fit, _predict, _solve
from fastgamp.cli._commands import BAD_INPUT, INTERRUPTED
from fastgamp.cli._output import print_warning
from fastgamp.common.floating import entry_point

__all__ = ["main"]


@entry_point
def main(argv: Sequence[str] | None = None) -> int:
    """Run the ``fastgamp`` command, and return its exit code."""
    arguments = _make_parser().parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A label may have characters that the terminal's encoding lacks.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        return arguments.run(arguments)
    except (ImportError, MemoryError, OSError, RuntimeError, TypeError, ValueError) as error:
        message = str(error) or type(error).__name__
        print_warning(" ".join(message.split()))
        return BAD_INPUT
    except KeyboardInterrupt:
        return INTERRUPTED


def _make_parser() -> argparse.ArgumentParser:
    summary = (fastgamp.__doc__ or "").partition("\n")[0]
    parser = argparse.ArgumentParser(prog="fastgamp", description=summary)
    parser.add_argument("--version", action="version", version=f"fastgamp {fastgamp.__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for command in (_solve, _fit, _predict, _demo, _experiments):
        command.register(commands)
    return parser
