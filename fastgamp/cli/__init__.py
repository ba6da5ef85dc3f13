"""The command line.

``fastgamp COMMAND --help`` lists each command's flags. These rules complete the manual's pages on
the commands and their files.

**Blocks and groups.** ``where=`` is a size, indices from 0, or a mask of three or more 0s and 1s. A
block of rows takes its own part of Y, and of any value that is as long. With a group prior, Y may
have several columns. ``multinomial`` takes any labels, text too, in their sorted order. In CSV the
columns of x are then named ``x_0``, ``x_1``, ... or after the classes.

**Formats.** Only PLINK and MATLAB v4 need their suffix, and ``.csv``, ``.mtx`` and ``.svm`` settle
a doubt. Text may be UTF-8, UTF-16 or Windows-1252, with any line ends. ``FILE:NAME`` also picks a
struct's field (``file.mat:Problem.A``), a column by its number from 1, or a member of a zip
archive; ``book.xlsx:Sheet2:y`` picks a sheet and a column.

- Excel: a formula gives the value that was saved. Save ``.xls`` and ``.ods`` as ``.xlsx``.
- Parquet, Feather: an unnamed pandas index names the rows. A named one is a column, as in CSV.
- Matrix Market: every field and symmetry, and ``vector`` objects. Duplicates add up.
- LIBSVM: 1-based unless an index is 0. Lines may be unsorted, commented or only a label. The model
  keeps the base and the width, and ``predict`` counts the entries that it never saw and drops.
- NumPy: ``.npy`` is mapped, not loaded. SciPy's sparse ``.npz`` works. Pickles are refused.
- MATLAB: v4 to v7.3, and one matrix as text. From Octave, save several with ``save -v7``.
- HDF5: datasets by their path, and AnnData's sparse groups. Links to other files are not followed.
- PLINK: name the ``.bed`` or the prefix. As Y, it gives the ``.fam``'s phenotype, unless any is
  missing: not a number, -9, or a 0 beside cases coded 2. The output names the variants.

**Tables.**

- A row that starts with ``#`` is a comment if a space follows, if it does not fit the table, or if
  it comments out a number. Else it is data, like the id ``#1001``. ``# a,b,c`` above the data is
  the header, if there is no other.
- A first row of numbers is a header if they are pandas' 0, 1, 2, or are in order and unlike eight
  or more rows below, as wavelengths are.
- A first column with no name, as pandas and R write, holds the rows' names.
- If nothing shows what ``1,200`` is, or ``1.200`` among semicolons, ``--decimal`` must say.
- Among numbers, ``-``, ``.`` and ``None`` are missing too. Among text, ``--missing`` replaces the
  usual words.
- A row that is too short is accepted if the columns that it lacks are ignored.
- ``fit`` leaves out text that differs in over 90% of rows, and distinct whole numbers under a name
  like ``id``.
- Spellings of one label are joined: ``1`` and ``1.0``, ``TRUE`` and ``True``, ``North`` and
  ``north``. But ``007`` and ``7``, ``1.1`` and ``1.10``, and ``Aa`` and ``AA`` stay apart.
  Predicted classes are written to CSV as the training file most often had them. In JSON and
  ``.npz``, plain numbers are numbers.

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
child process, except on Windows.
"""

import argparse
import io
import os
import sys
from collections.abc import Sequence

import fastgamp
from fastgamp.cli import _demo, _experiments, _fit, _predict, _solve
from fastgamp.cli._common import BAD_INPUT
from fastgamp.common import interrupts

__all__ = ["main"]

INTERRUPTED = 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run the ``fastgamp`` command, and return its exit code."""
    summary = (fastgamp.__doc__ or "").partition("\n")[0]
    parser = argparse.ArgumentParser(prog="fastgamp", description=summary)
    parser.add_argument("--version", action="version", version=f"fastgamp {fastgamp.__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for command in (_solve, _fit, _predict, _demo, _experiments):
        command.register(commands)
    arguments = parser.parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):  # a label may be beyond the terminal's alphabet
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        return arguments.run(arguments)
    except (ImportError, MemoryError, OSError, RuntimeError, TypeError, ValueError) as error:
        print("fastgamp:", *(str(error) or type(error).__name__).split(), file=sys.stderr)
        return BAD_INPUT
    except KeyboardInterrupt:
        if interrupts.is_busy():  # with a factorisation, which an orderly exit would wait for
            sys.stdout.flush()
            os._exit(INTERRUPTED)
        return INTERRUPTED
