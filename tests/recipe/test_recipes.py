"""What a recipe may say, and how a wrong one is refused."""

import inspect

import pytest
from support import derive

from tafelwerk import TafelwerkError
from tafelwerk.recipe.registry import built_in

RATES = "sex,age,q\n" + "".join(
    f"{sex},{age},{q * 2 ** (age - 60)}\n" for sex, q in (("m", 0.02), ("f", 0.01)) for age in range(60, 65)
)
SOURCE = '[sources.rates]\nkind = "period"\nfile = "rates.csv"\n'
CLOSE = '[steps.closed]\nmethod = "close"\ninput = "rates"\npublish = true\n'


def study(root, recipe, **files):
    return derive(root, recipe, {"rates.csv": RATES, **{f"{name}.csv": text for name, text in files.items()}})


@pytest.mark.parametrize(
    ("recipe", "message"),
    [
        (SOURCE + CLOSE + "aeg = 63", "step 'closed': unknown key 'aeg'. Did you mean 'age'?"),
        (SOURCE + CLOSE.replace("publish", "publsh"), "unknown key 'publsh'. Did you mean 'publish'?"),
        (SOURCE + CLOSE.replace("input", "inptu"), "unknown key 'inptu'. Did you mean 'input'?"),
        (SOURCE + CLOSE.replace('"close"', '"clos"'), "there is no method 'clos'. Did you mean 'close'?"),
        (SOURCE + CLOSE.replace('"rates"', '"rate"'), "'rate' is neither a source nor a step. Did you mean 'rates'?"),
        (SOURCE + CLOSE.replace('input = "rates"', ""), "step 'closed': the key 'input' is missing"),
        (SOURCE + CLOSE + 'age = "63"', 'age = "63": Input should be a valid integer'),
        (SOURCE + CLOSE + "age = true", "age = true: Input should be a valid integer"),
        (SOURCE + CLOSE.replace('"close"', '"crude_rates"'), "of kind period, where crude_rates needs experience"),
        (SOURCE + CLOSE.replace('"rates"', '"closed"'), "in a circle: closed -> closed"),
        (SOURCE + CLOSE.replace("true", "false"), "nothing is published"),
        (SOURCE + CLOSE.replace("[steps.", "[step."), "unknown key 'step'. Did you mean 'steps'?"),
        (SOURCE + CLOSE.replace("closed", '"../closed"'), "'../closed' cannot be a name"),
        (SOURCE + CLOSE.replace("closed", "rates"), "both a source and a step"),
        (SOURCE + 'citaton = "x"\n' + CLOSE, "source 'rates': unknown key 'citaton'. Did you mean 'citation'?"),
        (SOURCE.replace("period", "periode") + CLOSE, "no kind of source. Did you mean 'period'?"),
        (SOURCE + 'folder = "rates"\n' + CLOSE, "exactly one of the keys file, folder, reference"),
        (SOURCE.replace('file = "rates.csv"', 'folder = "../x"') + CLOSE, 'folder = "../x"'),
        (CLOSE.replace('"rates"', '"printed:dav2008t"'), "there is no reference table 'printed:dav2008t'"),
        (SOURCE + CLOSE + "age = 63\nage = 64", "not valid TOML"),
        (SOURCE + CLOSE + "[drift]\nlimit = nan", "limit = NaN"),
        (SOURCE + CLOSE + '[checks.no_gaps]\ncheck = "monotone"\ninput = "closed"', "has a check of that name"),
    ],
)
def test_a_wrong_recipe_is_refused_before_anything_runs(tmp_path, recipe, message):
    with pytest.raises(TafelwerkError) as error:
        study(tmp_path, recipe)
    assert str(error.value).startswith("pipelines/study/study.toml: ")
    assert message in str(error.value)


def test_a_parameter_may_differ_by_sex(tmp_path):
    table = study(tmp_path, SOURCE + CLOSE + "age = { m = 62, f = 64 }").outcome("closed").table
    assert table.where(sex="m").frame["q"].to_list() == [0.02, 0.04, 1]
    assert table.where(sex="f").frame["q"].to_list() == [0.01, 0.02, 0.04, 0.08, 1]


def test_no_sex_is_dropped_unless_the_recipe_says_so(tmp_path):
    with pytest.raises(TafelwerkError, match="given by sex, but not for f"):
        study(tmp_path, SOURCE + CLOSE + "age.m = 62").outcome("closed")
    assert study(tmp_path, SOURCE + CLOSE + 'age.m = 62\nsexes = ["m"]').outcome("closed").table.sexes == ["m"]


def test_tables_of_different_age_bases_are_not_combined(tmp_path):
    other = SOURCE.replace("sources.rates", "sources.other") + 'age_basis = "nearest_birthday"\n'
    splice = '[steps.s]\nmethod = "splice"\nsegments = [["rates", 60, 61], ["other", 62, 64]]\npublish = true'
    with pytest.raises(TafelwerkError, match="count ages differently"):
        study(tmp_path, SOURCE + 'age_basis = "last_birthday"\n' + other + splice).outcome("s")


def test_a_printed_table_does_not_take_experience_by_nearest_birthday(tmp_path):
    recipe = """
        [sources.e]
        kind = "experience"
        file = "e.csv"
        exposure = "initial"
        age_basis = "nearest_birthday"
        [steps.s]
        method = "fit_tests"
        input = "printed:dav2008t_second_order"
        experience = "e"
        publish = true
    """
    with pytest.raises(TafelwerkError, match="count ages differently"):
        study(tmp_path, recipe, e="sex,age,exposure,deaths\nm,60,1000,8\nf,60,1000,4\n").checks()


OWN = '''
from typing import Annotated
import numpy as np
from tafelwerk import Input, Result, Table, method

@method("period")
def scaled_by_me(input: Annotated[Table, Input("period")], factor: float, skip: int = -1, twice: bool = False):
    """Scale the rates."""
    ages = np.repeat(input.ages[input.ages != skip], 1 + twice)
    with np.errstate(invalid="ignore"):
        return Result({"age": ages, "q": input.at(ages) * np.sqrt(factor) ** 2}, {"factor": factor})
'''


def own(root, parameters):
    (root / "methods").mkdir()
    (root / "methods" / "mine.py").write_text(OWN)
    step = f'[steps.mine]\nmethod = "scaled_by_me"\ninput = "rates"\n{parameters}\n'
    return study(root, SOURCE + step + CLOSE.replace('"rates"', '"mine"'))


def test_a_users_own_method(tmp_path):
    outcome = own(tmp_path, "factor = { m = 0.25, f = 1 }").outcome("mine")
    assert outcome.table.where(sex="m").at([60, 64]).tolist() == [0.005, 0.08]
    assert outcome.findings == {"m": {"factor": 0.25}, "f": {"factor": 1}}


@pytest.mark.parametrize(
    ("returned", "message"),
    [
        ("1 / 0", "step 'mine': sex m: methods/mine.py, line 6: ZeroDivisionError"),
        ("input", "must return a Result"),
        ('Result({"age": [1, 2], "q": [0.1]})', "methods/mine.py: ShapeError"),
        ('Result({"age": [1], "q": [[0.1, 0.2]]})', "the column 'q' is of type Array"),
        ('Result({"age": [1], "q": ["0.1"]})', "the column 'q' is of type String"),
        ('Result({"age": [1], "rate": [0.1]})', "lacks q, which a table of kind period needs"),
    ],
)
def test_a_users_method_that_goes_wrong(tmp_path, returned, message):
    (tmp_path / "methods").mkdir()
    (tmp_path / "methods" / "mine.py").write_text(
        "from typing import Annotated\nfrom tafelwerk import Input, Result, Table, method\n\n"
        f'@method("period")\ndef mine(input: Annotated[Table, Input()]):\n    return {returned}\n'
    )
    with pytest.raises(TafelwerkError) as error:
        study(tmp_path, SOURCE + '[steps.mine]\nmethod = "mine"\ninput = "rates"\npublish = true').checks()
    assert message in str(error.value)


def test_a_users_method_goes_before_a_built_in_one(tmp_path):
    (tmp_path / "methods").mkdir()
    (tmp_path / "methods" / "mine.py").write_text(OWN.replace("scaled_by_me", "close"))
    assert study(tmp_path, SOURCE + CLOSE + "factor = 0.25").outcome("closed").table.ages[-1] == 64


def test_a_fault_in_a_users_module_names_its_line(tmp_path):
    (tmp_path / "methods").mkdir()
    (tmp_path / "methods" / "mine.py").write_text("x = 1\nimport no_such_package\n")
    with pytest.raises(TafelwerkError, match=r"methods/mine\.py, line 2: ModuleNotFoundError"):
        study(tmp_path, SOURCE + CLOSE)


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ("factor = 4", "check valid_values: 1 rows .* sex m, age 64, q 1.28"),
        ("factor = -1", "check valid_values: 10 rows .* q nan"),
        ("factor = 1\nskip = 62", "check no_gaps: .* sex f, age 62"),
        ("factor = 1\ntwice = true", "check keys_unique: 20 rows .* sex f, age 60"),
    ],
)
def test_a_blocking_check_shows_the_offending_values_and_stops_the_next_step(tmp_path, parameters, message):
    with pytest.raises(TafelwerkError, match=message):
        own(tmp_path, parameters).outcome("closed")


@pytest.mark.parametrize("declaration", built_in().values(), ids=lambda declaration: declaration.name)
def test_every_declaration_documents_its_parameters(declaration):
    documented = {parameter.arg_name for parameter in declaration.doc.params}
    assert documented == set(inspect.signature(declaration.function).parameters) == set(declaration.model.model_fields)
