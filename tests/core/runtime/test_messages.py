import ast
import doctest
import json
import pickle
import re
from dataclasses import asdict, replace

from hypothesis import example, given, settings
from hypothesis import strategies as st

from rbfpu_gis.core.options import DECLARED
from rbfpu_gis.core.runtime import messages
from rbfpu_gis.core.runtime.errors import InputError, OutputError
from rbfpu_gis.core.runtime.messages import Message, join, keyword, message_of
from rbfpu_gis.core.runtime.notices import Notice, Place

ADVICE = Message("Give [[source_crs local]] or [[depth]].")


def test_the_examples_in_the_docstring_hold():
    failed, tried = doctest.testmod(messages)
    assert tried and not failed


def test_a_message_reads_as_flags():
    assert str(InputError(ADVICE)) == json.loads(json.dumps(ADVICE)) == "Give --source-crs local or --depth."
    assert Message("{name} is {n:,}, not {v!r}", name=keyword("z_scale"), n=1000, v="a") == "z_scale is 1,000, not 'a'"


def test_keys_survive_pickling_and_copying():
    notice = Notice("crs", ADVICE, (Place("a.csv row 2", 1, 2),))
    kept = [
        pickle.loads(pickle.dumps(OutputError(ADVICE))),
        pickle.loads(pickle.dumps(notice)).message,
        replace(notice, count=1).message,
        asdict(notice)["message"],
    ]
    assert {message_of(item).template for item in kept} == {"Give [[source_crs local]] or [[depth]]."}
    assert message_of(notice).template == ADVICE.template + "\n  a.csv row 2 at (1, 2)"


def test_keys_survive_joining():
    assert ("a " + ADVICE + " b").template == join(" ", ["a", InputError(ADVICE), "b"]).template
    assert ("a " + ADVICE + " b").template == "a Give [[source_crs local]] or [[depth]]. b"


def test_keys_are_renamed_with_their_values():
    keys = {"source_crs": "checkpoint_crs", "depth": "checkpoint_depth yes"}
    assert ADVICE.renamed(keys) == "Give --checkpoint-crs local or --checkpoint-depth yes."
    assert ADVICE.renamed({**keys, "source_crs local": "source_crs"}).startswith("Give --source-crs local or")


@settings(derandomize=True, max_examples=50)
@given(st.text(min_size=1))
@example("[[depth]] --depth {name}.csv")
@example("Z [m]")
def test_names_and_values_are_never_reworded(name):
    inner = Message("{name}: [[depth {name}]]", name=name)
    outer = Message("{error} ", error=InputError(inner)) + name
    worded = outer.renamed({"depth": "other"}).worded(lambda mention: f"<{mention.key}={mention.value}>")
    assert worded == f"{name}: <other={name}> {name}"


def strings(repository, *folders):
    """Each string literal that is not a docstring: its place, its text, and whether it is a message's template."""
    for path in (path for folder in folders for path in (repository / folder).rglob("*.py")):
        nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
        docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
        templates = {
            node.args[0] for node in nodes if isinstance(node, ast.Call) and ast.unparse(node.func) == "Message"
        }
        for node in nodes:
            if isinstance(node, ast.Constant) and isinstance(node.value, str) and node not in docstrings:
                yield f"{path.relative_to(repository)}:{node.lineno}", node.value, node in templates


def test_no_string_in_the_shared_code_or_the_plugin_holds_a_flag(repository):
    found = list(strings(repository, "rbfpu_gis/core", "qgis_plugin"))
    assert found and [place for place, text, _ in found if re.search(r"--[a-z]", text)] == []


def test_keys_are_options_and_stand_only_in_literal_templates(repository):
    found = [
        (place, key, is_template)
        for place, text, is_template in strings(repository, "rbfpu_gis", "qgis_plugin")
        for key in re.findall(r"\[\[([a-z_]+)", text)
    ]
    assert (
        found
        and [
            (place, key)
            for place, key, is_template in found
            if not (is_template and key in {*DECLARED, "input", "validate"})
        ]
        == []
    )
