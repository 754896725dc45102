import importlib
import json
import pkgutil
import re
import subprocess
import tomllib
import typing
from pathlib import Path

import pytest
from pydantic import BaseModel

from supercharger import config, views
from supercharger.bgp import status
from supercharger.checks import preflight
from supercharger.config.beside import BesideConfig
from supercharger.config.exchange import ExchangeConfig
from supercharger.core.dataplane.entries import DropReason
from supercharger.rpki import feed
from tests.certificates import issue

ROOT = Path(__file__).parents[1]
PAGES = sorted([ROOT / "README.md", *ROOT.glob("docs/*.md"), *ROOT.glob("labs/**/*.md")])
BLOCKS = [
    (page, block)
    for page in PAGES
    for block in re.findall(r"```toml\n(.*?)```", page.read_text(), re.S)
]


def example(name):
    return tomllib.loads((ROOT / "examples" / f"{name}.toml").read_text())


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.M)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_somewhere(page):
    broken = []
    for name, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / name if name else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(f"{name}#{anchor}")
    assert broken == []


def on_top_of_an_example(page, block):
    """A block stands for whole sections, or for keys of the first section that can have them."""
    part = tomllib.loads(block)
    base = example("exchange" if page.name == "exchange.md" else "edge")
    kinds = {"peer": config.Peer, "router": config.Router, "switch": config.Switch}
    for section, kind in kinds.items():
        if part.keys() <= kind.model_fields.keys():
            return base | {section: [base[section][0] | part, *base[section][1:]]}
    return base | part


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """The files that the configs name."""
    folder = tmp_path_factory.mktemp("config")
    issue(folder)
    for suffix in ".pem", ".key":
        (folder / f"client{suffix}").rename(folder / f"controller{suffix}")
    return folder


@pytest.mark.parametrize(("page", "block"), BLOCKS, ids=[page.name for page, _ in BLOCKS])
def test_every_config_is_valid_on_top_of_an_example(page, block, folder):
    if "[[link]]" in block and "[controller]" in block:
        assert config.parse(block).links
        return
    document = on_top_of_an_example(page, block)
    if "miss_switch" in block:
        document["router"][0].setdefault("fib_size", 1000)
    kind = ExchangeConfig if "participant" in document else config.Config
    loaded = kind.model_validate(document, context={"folder": folder})
    assert list(config.checks.problems(loaded)) == []


@pytest.mark.parametrize("path", sorted(ROOT.glob("examples/**/*.toml")), ids=lambda p: p.name)
def test_every_example_passes_check_without_a_warning(path):
    assert preflight.load(path)[1] == []


def sections(kind):
    if isinstance(kind, type) and issubclass(kind, BaseModel):
        yield kind
        for field in kind.model_fields.values():
            yield from sections(field.annotation)
    for argument in typing.get_args(kind):
        yield from sections(argument)


def test_every_config_key_is_in_the_docs():
    words = set(re.findall(r"\w+", " ".join(page.read_text() for page in PAGES)))
    kinds = *sections(config.Config), *sections(ExchangeConfig), *sections(BesideConfig)
    fields = (item for kind in kinds for item in kind.model_fields.items())
    assert {field.alias or name for name, field in fields} - words == set()


def quoted(*names):
    """The words that these pages set as code."""
    text = " ".join((ROOT / "docs" / name).read_text() for name in names)
    return set(re.findall(r"\w+", " ".join(re.findall(r"`([^`\n]+)`", text))))


def test_every_field_of_a_row_is_in_the_docs():
    names = {each.name for each in pkgutil.iter_modules(views.__path__)} - {"checkup"}
    modules = (importlib.import_module(f"{views.__name__}.{name}") for name in names)
    rows = [
        each for module in modules for each in vars(module).values() if typing.is_typeddict(each)
    ]
    rows = {*rows, status.Negotiated, status.ErrorRow, feed.Status} - {status.SessionStatus}
    assert len(rows) > 20
    assert {field for row in rows for field in row.__annotations__} - quoted("json.md") == set()


@pytest.mark.parametrize(
    "path", sorted(ROOT.glob("tests/released/*/*.fields.json")), ids=lambda path: path.name
)
def test_every_field_that_a_release_printed_is_in_the_docs(path):
    fields = {field for fields in json.loads(path.read_text()).values() for field in fields}
    known = quoted("json.md", "lab.md", "control-traffic.md", "traffic.md", "troubleshooting.md")
    # Under these, the keys are data.
    counts = re.compile(r"\.(ignored|traffic_bytes)\..*")
    assert {word for f in fields for word in re.findall(r"\w+", counts.sub("", f))} - known == set()


def test_every_stage_and_drop_reason_is_in_the_docs():
    stages = {path.stem for path in ROOT.glob("p4src/stages/*.p4")}
    assert stages - quoted("architecture.md") == set()
    reasons = {reason.name.lower() for reason in DropReason} - {"none"}
    assert reasons - quoted("troubleshooting.md") == set()


def test_every_benchmark_has_its_section():
    names = subprocess.check_output([ROOT / "scripts" / "bench", "--list"], text=True).split()
    page = (ROOT / "docs" / "performance.md").read_text()
    assert set(re.findall(r"make bench BENCH=(\w+)", page)) == set(names)


def test_the_readme_has_no_figure_of_its_own():
    figures = re.findall(r"\| ([\d,.]+ ms)", (ROOT / "README.md").read_text())
    page = (ROOT / "docs" / "performance.md").read_text()
    assert figures
    assert [figure for figure in figures if f" {figure}" not in page] == []


def test_the_readme_leads_to_every_page():
    linked = set(re.findall(r"\(docs/([\w-]+\.md)", (ROOT / "README.md").read_text()))
    assert linked == {page.name for page in ROOT.glob("docs/*.md")}
