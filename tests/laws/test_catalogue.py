"""A law needs its file, its export, its row of cases and its row in the docs."""

import inspect
import re
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxsim as js
from jaxsim.cli._named_laws import offers
from jaxsim.laws._catalogue import catalogue
from tests.laws.cases import SAMPLERS

PAGE = (Path(js.__file__).parents[1] / "docs" / "samplers.md").read_text()
# Their laws are checked by tests of their own in test_fit.py.
WITHOUT_A_GRID = {
    "bernoulli",
    "integers",
    "rademacher",
    "dirichlet",
    "multinomial",
    "multivariate_normal",
    "multivariate_hypergeometric",
    "sphere",
    "ball",
    "orthogonal",
}


def gaps(name, law, exports=js.__all__, cases=SAMPLERS, page=PAGE):
    first_cells = " ".join(re.findall(r"(?m)^\| (`.*?) \|", page))
    case = cases.get(name)
    present = {
        "export": name in exports,
        "transform": law.quantile is None or name in js.transforms.__all__,
        "cases": case
        and (case.words is not None or not law.reference)
        and (case.grid or name in WITHOUT_A_GRID),
        "docs": re.search(rf"`{name}[(`]", first_cells),
    }
    return [part for part, found in present.items() if not found]


@pytest.mark.parametrize("name", catalogue())
def test_a_law_is_complete(name):
    law, sampler = catalogue()[name]
    assert not gaps(name, law)
    assert getattr(js, name) is sampler and (name in offers() or name == "orthogonal")


def test_each_gap_would_be_noticed():
    law, _ = catalogue()["weibull"]
    assert gaps("weibull", law, exports=[]) == ["export"]
    assert gaps("weibull", law, cases={}) == ["cases"]
    assert gaps("weibull", law, page=PAGE.replace("`weibull(", "`")) == ["docs"]
    assert gaps("zeta", law) == ["export", "transform", "cases", "docs"]


def test_every_sampler_has_a_file_and_cases():
    functions = {k: v for k in js.__all__ if inspect.isfunction(v := getattr(js, k))}
    samplers = {k for k, v in functions.items() if "shape" in inspect.signature(v).parameters}
    assert samplers - {"raw"} <= SAMPLERS.keys()
    assert samplers - catalogue().keys() == {
        "raw",
        "discrete",
        "inverse",
        "rejection",
        "categorical",
        "choice",
    }


def test_the_docs_map_all_of_jax_random_and_numpy():
    page = (Path(js.__file__).parents[1] / "docs" / "coming-from.md").read_text()
    rows = [
        line.split("|") for line in page.split("| jaxsim | R")[0].splitlines() if line[:1] == "|"
    ]
    for start, columns in {
        "The same in all three": "123",
        "As in `jax": "12",
        "As in NumPy": "13",
    }.items():
        calls = re.search(rf"(?m)^- {start}.*", page)[0]
        rows.append([calls * (str(i) in columns) for i in range(4)])
    ours, in_jax, in_numpy = (
        set(re.findall(r"(\w+)\(", " ".join(row[i] for row in rows))) for i in (1, 2, 3)
    )
    about_keys = {"key", "PRNGKey", "clone", "key_data", "key_impl", "key_dtype", "wrap_key_data"}
    functions = {name for name, value in vars(jax.random).items() if inspect.isfunction(value)}
    assert {name for name in functions if name[0] != "_"} - about_keys <= in_jax
    assert {name for name in dir(np.random.Generator) if name[0] != "_"} - in_numpy == {
        "bit_generator"
    }
    assert ours <= set(js.__all__)
