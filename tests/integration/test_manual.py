"""The manual's code runs, and what it says of the package is true."""

import ast
import dataclasses
import doctest
import importlib
import json
import re

import numpy as np
import pytest

import fastgamp as fg
from tests.support.manual import BLOCK, PAGES, ROOT, run
from tests.support.peers import logistic
from tests.support.problems import sparse_recovery

NUMBER = re.compile(r"-?\d+(?:\.\d+)?")
EXPERIMENTS = ROOT / "docs/experiments.md"


def each(pages):
    return pytest.mark.parametrize("page", [*pages], ids=lambda page: str(page.relative_to(ROOT)))


def read(name):
    return (ROOT / name).read_text(encoding="utf-8")


@each(PAGES)
def test_no_code_block_escapes_the_runner(page):
    assert len(BLOCK.findall(read(page))) == len(re.findall("```(?:python|sh)", read(page)))


@pytest.mark.filterwarnings("ignore:pkg_resources is deprecated")  # magni imports it
@each(own for own in PAGES if own != EXPERIMENTS)
def test_code_blocks_run_and_print_what_is_shown(page, tmp_path):
    for printed, shown in run(page, tmp_path):
        if not shown:
            continue
        assert NUMBER.sub("#", printed).split() == NUMBER.sub("#", shown).split()
        for found, written in zip(*map(NUMBER.findall, (printed, shown)), strict=True):
            last_place = 10.0 ** -len(written.partition(".")[2])  # machines round differently
            assert float(found) == pytest.approx(float(written), 0.03, 1.5 * last_place), printed
    for name in re.findall(r'savefig\("(.*?)"', read(page)):
        assert (tmp_path / name).exists()
        assert f"pictures/{name})" in read(page)


def test_the_quick_experiments_bear_out_the_theorems(tmp_path):
    ((printed, _),) = run(EXPERIMENTS, tmp_path)
    assert (tmp_path / "experiments.png").read_bytes().startswith(b"\x89PNG")
    lines = printed.splitlines()
    assert re.search(r"inside the bound 0 of 8 .*outside the bound 6 of 6", lines[0])
    for line in lines[2:6]:  # no panel of Theorem 3 is empty
        assert re.search(r"inside the bound 0 of [1-9].*no fixed point 0$", line)
    assert len(lines) == 7


@each(PAGES)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]*))?\)", read(page)):
        target = page.parent / (path or page.name)
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", read(target).lower(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", own).replace(" ", "-") for own in headings]


@pytest.mark.parametrize("module", re.findall(r"^   (fastgamp.*)", read("docs/api.md"), re.M))
def test_every_public_name_has_a_docstring_whose_examples_run(module):
    package = importlib.import_module(module)
    A, prior, likelihood = sparse_recovery()
    given = {"np": np, "A": A, "D": A, "y": likelihood.y, "prior": prior, "likelihood": likelihood}
    for name in package.__all__:
        text = getattr(package, name).__doc__
        assert text, name
        examples = doctest.DocTestParser().get_examples(text)
        exec("".join(own.source for own in examples), vars(package) | given)


def test_the_table_of_learned_parameters_is_the_models_own():
    rows = re.findall(r"^\| `(\w+\.\w+)` \|(.*)\|(.*)\|", read("docs/learning.md"), re.M)
    listed = {name: [set(re.findall(r"\w+", cell)) for cell in cells] for name, *cells in rows}
    for module in ("priors", "likelihoods"):
        for name in getattr(fg, module).__all__:
            kind = getattr(getattr(fg, module), name)
            defaults = {own.name: own.default for own in dataclasses.fields(kind) if own.init}
            unasked = {key for key, value in defaults.items() if isinstance(value, fg.Learn)}
            right = [unasked, (kind.learnable.keys() & defaults) - unasked]
            assert listed.get(f"{module}.{name}", [set(), set()]) == right, name


@pytest.mark.parametrize(
    ("title", "study", "word", "peers"),
    [
        ("ridge regression", "smooth", "ridge", None),
        ("logistic regression", "smooth", "logistic", None),
        ("one lasso", "lasso", "", None),
        ("`LassoCV`", "lasso_cv", "", None),
        ("a path of twenty penalties", "paths", "", None),
        ("one sparse iteration, either stepsize", "compare", "csr", {"MKL"}),
        ("one GAMP iteration, vector stepsizes", "compare", "vector", {"NumPy", "SciPy"}),
    ],
)
def test_the_headline_speeds_are_the_measured_ones(title, study, word, peers):
    cases = json.loads(read("docs/measured/figures.json"))[study]
    found = [own["speed-up"] for case, own in cases.items() if word in case]
    ended = [[own[peer] for peer in peers or own if own.get(peer)] for own in found]
    least = [min(own) for own in ended if own]
    assert f"| {title} | {min(least):.1f} to {max(least):.1f} |" in read("README.md")


def test_the_headline_coverage_and_the_machine_are_the_measured_ones():
    record = json.loads(read("docs/measured/figures.json"))
    cases = [own["coverage"] for own in record["calibration"].values() if "coverage" in own]
    ours, plain = ([own[name][0] for own in cases] for name in ("posterior", "damped GAMP"))
    claim = f"{min(ours):.0%} to {max(ours):.0%} of the time in {len(cases)} settings"
    assert f"{claim}, where GAMP's own fall to {min(plain):.0%}" in " ".join(
        read("README.md").split()
    )
    assert record["machine"]["processor"] in read("docs/performance.md")


def test_the_regret_and_the_growth_are_the_measured_ones():
    record = json.loads(read("docs/measured/figures.json"))
    cases = record["regret"].values()
    median = np.median([own["time ratio"] for own in cases])
    within = sum(own["excess dB"] <= 0.5 and own["time ratio"] <= 4 for own in cases)
    page = read("docs/performance.md")
    assert f"takes {median:.1f} times as long. In {within} of the problems" in page
    assert f"{len(cases)} sparse problems, the default method takes a median {median:.1f}" in read(
        "README.md"
    )
    for matrix, own in record["growth"].items():
        slowdown, loss = own["greatest slowdown"], own["greatest loss dB"]
        assert f"| {matrix} | {slowdown:.1f} | {loss:.1f} |" in page


def test_the_table_of_batches_is_the_measured_one():
    page = read("docs/performance.md")
    for case, own in json.loads(read("docs/measured/figures.json"))["batches"].items():
        ((peer, speed_up),) = own["speed-up"].items()
        growth = f"{own['tenfold time']:.1f} | {own['tenfold memory']:.1f}"
        assert f"| {case} | {own['seconds']:.2f} | {speed_up:.1f}, {peer} | {growth} |" in page
        if "errors" in own:
            rates = [
                f"{100 * own[name]:.2f}" for name in ("errors", "expected errors", "peer's errors")
            ]
            assert f"| {case} | {' | '.join(rates)} |" in page


def test_the_logistic_prior_has_scikit_learns_c_as_its_variance():
    """The tutorial leaves C at 1, which cannot tell it from its inverse."""
    rng = np.random.default_rng(0)
    A, labels = rng.standard_normal((200, 400)) / np.sqrt(200), rng.random(200) < 0.5
    peer = logistic(2.0, fit_intercept=False, tol=1e-10).fit(A, labels)
    result = fg.solve(A, fg.priors.Gaussian(var=2.0), fg.likelihoods.Logistic(labels), mode="map")
    assert np.allclose(result.x, peer.coef_, atol=1e-4)


def test_the_citation_has_this_version():
    assert f"\nversion: {fg.__version__}\n" in read("CITATION.cff")


def test_no_package_imports_anothers_private_names():
    """The linters see private attributes and modules, but not these."""
    for path in (ROOT / "fastgamp").rglob("*.py"):
        own = path.relative_to(ROOT / "fastgamp").parts[0]
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.split(".")[1:2] != [own]:
                names = [*node.module.split("."), *(alias.name for alias in node.names)]
                assert not any(name.startswith("_") for name in names), path


def test_the_table_of_learned_priors_is_the_measured_one():
    cases = json.loads(read("docs/measured/figures.json"))["calibration"]
    matrices = {case.split(", ")[1] for case in cases if case.startswith("learned")}
    assert matrices
    for matrix in matrices:
        sparse = cases[f"learned, {matrix}, spike-and-slab"]
        shares = [cases[f"learned, {matrix}, Gaussian"]["intervals"]]
        shares += [sparse[name] for name in ("intervals", "randomised", "effects", "sets")]
        cells = [f"{100 * share:.1f} ± {100 * error:.1f}" for share, error, _ in shares]
        assert f"| {matrix} | {' | '.join(cells)} |" in read("docs/performance.md")
