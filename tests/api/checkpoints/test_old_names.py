"""The table of former names stays consistent with the present ones."""

import dataclasses
from pathlib import Path

import jaxqn
from jaxqn._api.checkpoints.old_names import FORMER_MODULES, FORMER_NAMES
from jaxqn._jax.pickling import CLASSES, RENAMED_FIELDS, PickledByName


def subclasses(cls):
    return {sub for child in cls.__subclasses__() for sub in (child, *subclasses(child))}


def test_no_former_name_of_a_class_has_a_new_meaning():
    present = {c.__name__ for c in subclasses(PickledByName) if c.__module__.startswith("jaxqn.")}
    former = [word for words in FORMER_NAMES.values() for word in words.split() if "=" not in word]
    assert len(former) == len(set(former)) > 20 and not present & set(former)
    assert all(CLASSES[name].__name__ == name for name in FORMER_NAMES)


def test_each_former_field_leads_to_a_present_one_and_is_not_one_itself():
    assert len(RENAMED_FIELDS) > 10
    for cls, renamed in RENAMED_FIELDS.items():
        for each in (cls, *subclasses(cls)):
            fields = {field.name for field in dataclasses.fields(each)}
            assert set(renamed.values()) <= fields | {None} and not fields & set(renamed)


def test_the_names_of_former_modules_stay_free():
    paths = [
        Path(jaxqn.__file__).parent / name.replace(".", "/") for name in FORMER_MODULES.split()
    ]
    assert not [p for p in paths if p.with_suffix(".py").exists() or (p / "__init__.py").exists()]
