"""The names that code reads and writes, and which code is a library's."""

import re
import sys
from pathlib import Path
from types import ModuleType

import numpy as np
import pytest

import mdp_envs
import planners
from mdp_envs.internal import libraries
from mdp_envs.internal.scanner import scan

total = 0


class Scanned(dict):
    def step(self):
        global total
        total, count, own = len(self.table), 0, 0
        self.position = super().copy()

        def inner():
            nonlocal count
            count = abs(own)
            del self.cache

        return inner


def test_a_scan_sorts_names_by_their_use():
    scanned = scan(Scanned.step.__code__)
    assert " ".join(scanned.names) == "len table total super copy position abs cache"
    assert list(scanned.globals_read) == ["len", "super", "abs"]
    assert list(scanned.globals_written) == ["total"]
    assert list(scanned.attributes_read) == ["table", "copy"]
    assert list(scanned.attributes_written) == ["position", "cache"]
    assert list(scanned.nonlocals_written) == ["count"]


def test_a_scan_may_leave_out_nested_code():
    scanned = scan(Scanned.step.__code__, nested=False)
    assert list(scanned.attributes_written) == ["position"]
    assert "abs" not in scanned.names and not scanned.nonlocals_written


def test_one_module_disassembles():
    paths = [x for each in (mdp_envs, planners) for x in Path(each.__file__).parent.rglob("*.py")]
    importing = re.compile(r"^\s*(import|from) dis\b", re.MULTILINE)
    assert [x.name for x in paths if importing.search(x.read_text("utf-8"))] == ["scanner.py"]


@pytest.mark.parametrize(
    ("module", "library", "users", "traced", "installed"),
    [
        ("json", True, False, False, True),
        ("planners.exact", True, False, False, True),
        ("gymnasium.core", True, False, True, True),
        ("gymnasium.wrappers.common", True, True, True, True),
        ("pluggy", False, True, True, True),
        ("__main__", False, True, True, False),
        (__name__, False, True, True, False),
    ],
)
def test_what_is_library_code_depends_on_the_purpose(module, library, users, traced, installed):
    assert libraries.is_library(module) == library
    assert libraries.is_users_module(module) == users
    assert libraries.is_traced(module) == traced
    assert libraries.is_installed(module) == installed


def test_a_users_file_may_have_the_name_of_a_standard_module(monkeypatch, tmp_path):
    module = ModuleType("queue")
    module.__file__ = str(tmp_path / "queue.py")
    monkeypatch.setitem(sys.modules, "queue", module)
    assert not libraries.is_library("queue")


def test_installed_files():
    assert all(libraries.is_installed_file(Path(x.__file__)) for x in (re, np, mdp_envs, planners))
    assert not libraries.is_installed_file(Path(__file__))
