import re
from importlib import resources

import pytest

from jglmm import datasets
from jglmm.errors import InputError

# The shape and the number of levels of each factor, as R reports them.
LAYOUTS = {
    "sleepstudy": ((180, 3), {"Subject": 18}),
    "cbpp": ((56, 4), {"herd": 15, "period": 4}),
    "Dyestuff": ((30, 2), {"Batch": 6}),
    "Dyestuff2": ((30, 2), {"Batch": 6}),
    "Pastes": ((60, 4), {"batch": 10, "cask": 3, "sample": 30}),
    "Penicillin": ((144, 3), {"plate": 24, "sample": 6}),
    "cake": ((270, 5), {"replicate": 15, "recipe": 3, "temperature": 6}),
    "grouseticks": ((403, 7), {"INDEX": 403, "BROOD": 118, "YEAR": 3, "LOCATION": 63}),
    "Machines": ((54, 3), {"Worker": 6, "Machine": 3}),
    "Oats": ((72, 4), {"Block": 6, "Variety": 3}),
    "Orthodont": ((108, 4), {"Subject": 27, "Sex": 2}),
    "epil": ((236, 9), {"trt": 2}),
    "bacteria": ((220, 6), {"y": 2, "ap": 2, "hilo": 2, "ID": 50, "trt": 3}),
    "quine": ((146, 5), {"Eth": 2, "Sex": 2, "Age": 4, "Lrn": 2}),
    "Salamanders": ((644, 9), {"site": 23, "mined": 2, "spp": 7}),
    "wine": ((72, 6), {"temp": 2, "contact": 2, "bottle": 8, "judge": 9}),
    "Theoph": ((132, 5), {"Subject": 12}),
    "Orange": ((35, 3), {"Tree": 5}),
    "bdf": ((2287, 10), {"schoolNR": 131, "sex": 2, "Minority": 2}),
    "betablocker": ((44, 4), {"Center": 22, "Treatment": 2}),
    "deaths": ((1096, 1), {}),
    "fish": ((70, 2), {}),
    "triplets": ((6, 2), {}),
}


def test_names_are_the_shipped_files():
    files = {file.name.removesuffix(".csv") for file in (resources.files(datasets) / "data").iterdir()}
    assert set(datasets.names()) == files == set(LAYOUTS)


@pytest.mark.parametrize("name", LAYOUTS)
def test_layout_is_that_of_r(name):
    frame = datasets.load(name)
    levels = {
        column: len(values.cat.categories) for column, values in frame.select_dtypes("category").items()
    }
    assert (frame.shape, levels) == LAYOUTS[name]
    assert frame.select_dtypes(exclude=["category", "number"]).columns.empty
    assert frame.notna().all(axis=None)


@pytest.mark.parametrize(
    ("name", "factor", "levels"),
    [
        ("cbpp", "herd", list(range(1, 16))),
        ("Machines", "Worker", [6, 2, 4, 1, 3, 5]),
        ("Oats", "Variety", ["Golden Rain", "Marvellous", "Victory"]),
        ("Orthodont", "Sex", ["Male", "Female"]),
        ("bacteria", "trt", ["placebo", "drug", "drug+"]),
        ("Salamanders", "mined", ["yes", "no"]),
    ],
)
def test_levels_are_in_the_order_of_r(name, factor, levels):
    assert list(datasets.load(name)[factor].cat.categories) == levels


def test_each_load_is_a_fresh_copy():
    changed = datasets.load("sleepstudy")
    changed.loc[0, "Reaction"] = 0.0
    assert datasets.load("sleepstudy").loc[0, "Reaction"] == 249.56


@pytest.mark.parametrize("name", LAYOUTS)
def test_description_explains_each_column_and_credits_the_study(name):
    description, source = datasets.describe(name).split("Source:")
    assert set(datasets.load(name).columns) <= set(re.findall(r"\w+", description))
    assert re.search(r"(19|20)\d\d", source)


@pytest.mark.parametrize("function", [datasets.load, datasets.describe])
@pytest.mark.parametrize(("typed", "meant"), [("sleepstdy", "sleepstudy"), ("OATS", "Oats")])
def test_a_misspelt_name_gets_the_nearest(function, typed, meant):
    with pytest.raises(InputError, match=f"'{typed}'. Did you mean '{meant}'"):
        function(typed)


@pytest.mark.parametrize("name", ["", "xyz", None, ["a", "b"]])
def test_an_unknown_name_gets_the_list(name):
    with pytest.raises(InputError, match="The data sets are: sleepstudy, cbpp"):
        datasets.load(name)
