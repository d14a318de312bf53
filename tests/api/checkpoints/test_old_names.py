"""The table of former names stays consistent with the present ones."""

import dataclasses
import importlib
from pathlib import Path

import pytest

import jaxqn
from jaxqn._api.checkpoints.old_names import FORMER_MODULES, RENAMED_CLASSES, RENAMED_FIELDS
from jaxqn._jax.pickling import CLASSES


def test_no_former_name_of_a_class_has_a_new_meaning():
    assert not CLASSES.keys() & RENAMED_CLASSES.keys()
    assert set(RENAMED_CLASSES.values()) <= CLASSES.keys()


def test_each_former_field_leads_to_a_present_one_and_is_not_one_itself():
    for name, renamed in RENAMED_FIELDS.items():
        fields = {field.name for field in dataclasses.fields(CLASSES[name])}
        assert set(renamed.values()) <= fields | {None} and not fields & set(renamed)


def test_the_names_of_former_modules_stay_free():
    paths = [Path(jaxqn.__file__).parents[1] / name.replace(".", "/") for name in FORMER_MODULES]
    assert not [p for p in paths if p.with_suffix(".py").exists() or (p / "__init__.py").exists()]


def test_only_former_modules_are_made_up():
    assert importlib.import_module("jaxqn._core.status").Status is jaxqn.Status
    with pytest.raises(ModuleNotFoundError):
        importlib.import_module("jaxqn._core.missing")
