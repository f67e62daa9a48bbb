"""Every program that was written against a release still finds what it uses."""

import importlib
import inspect
import json
from importlib.metadata import entry_points
from pathlib import Path

import pytest

import dfs_pulses
from dfs_pulses.instruments import InstrumentConfig
from release import surface

RELEASES = {
    release: json.loads((Path(__file__).parent / f"{release}-release.json").read_text("utf-8"))
    for release in ("first", "second")
}
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD", "VAR_POSITIONAL")


def each(part):
    """Run a test for each entry of this part of each release's record, as `name` and `then`."""
    cases = [
        pytest.param(name, then, id=f"{release}-{name}")
        for release, record in RELEASES.items()
        for name, then in record.get(part, {}).items()
    ]
    return pytest.mark.parametrize(("name", "then"), cases)


def assert_callable_as_before(then, now, what):
    """Old parameters keep their place, name and default, and new ones are optional."""
    places = [[name, kind] for name, kind, _ in then if kind in POSITIONAL]
    assert [[name, kind] for name, kind, _ in now[: len(places)]] == places, what
    defaults = {name: default for name, kind, default in now if not kind.startswith("VAR")}
    for name, kind, default in then:
        if not kind.startswith("VAR"):
            assert name in defaults, f"{what} lost {name}"
            assert default in (defaults.pop(name), "required"), f"{what}: the default of {name}"
    assert "required" not in defaults.values(), what


@each("names")
def test_a_public_name_is_used_as_before(name, then):
    module_name, attribute = name.split(":")
    module = importlib.import_module(module_name)
    assert attribute in module.__all__
    thing = getattr(module, attribute)
    now = surface.describe(thing)
    if "call" in then:
        assert_callable_as_before(then["call"], surface.parameters(thing), name)
    assert set(then.get("bases", ())) <= set(now.get("bases", ()))
    for member, call in then.get("members", {}).items():
        assert member in now["members"]
        assert (call is None) == (now["members"][member] is None), member
        if call is not None:
            assert_callable_as_before(call, now["members"][member], f"{name}.{member}")
    if getattr(thing, "_is_protocol", False):  # one more method would disown a lab's own driver
        assert now["members"].keys() == then["members"].keys()


def test_the_comparison_of_calls_notices_each_kind_of_break():
    then = surface.parameters(lambda a, b=1, *, c=2: None)
    assert_callable_as_before(then, surface.parameters(lambda a, b=1, d=0, *, c=2: None), "")
    for broken in (
        lambda b, a=1, *, c=2: None,
        lambda a, b=3, *, c=2: None,
        lambda a, b=1: None,
        lambda a, *, b=1, c=2: None,
        lambda a, b=1, *, c=2, d: None,
    ):
        with pytest.raises(AssertionError):
            assert_callable_as_before(then, surface.parameters(broken), inspect.getsource(broken))


@each("flags")
def test_a_command_keeps_its_flags(name, then):
    assert set(then) <= set(surface.flags(name))


@pytest.mark.slow
def test_every_command_keeps_its_json_keys_and_compile_its_files():
    now = surface.json_keys()
    for record in RELEASES.values():
        lost = {line: set(keys) - set(now[line]) for line, keys in record["json"].items()}
        assert not any(lost.values()), lost
        assert set(record["compiled"]) <= {path.name for path in Path("compiled").iterdir()}


@each("settings")
def test_an_example_keeps_the_numbers_of_its_settings(name, then):
    now = surface.settings(dfs_pulses.plan(then["config"]))
    surface.assert_same_settings(now, then)


def assert_holds(thing, then, where):
    """`thing` has the attributes, items and values of the JSON `then`, and perhaps more."""
    if isinstance(then, dict):
        for key, value in then.items():
            part = thing[key] if isinstance(thing, dict) else getattr(thing, key)
            assert_holds(part, value, f"{where}.{key}")
    elif isinstance(then, list):
        for part, value in zip(thing, then, strict=True):
            assert_holds(part, value, f"{where}[]")
    elif where.endswith(".template"):
        assert json.loads(thing) == json.loads(then)
    elif isinstance(then, float):
        assert thing == pytest.approx(then, rel=1e-12, abs=0), where
    else:
        assert thing == then, where


@pytest.mark.parametrize("release", RELEASES)
def test_every_config_key_means_what_it_did(release):
    sample = RELEASES[release]["every_key"]
    surface.unpack(sample)
    assert_holds(dfs_pulses.load_config(sample["config"]), sample["resolved"], "config")


@each("driver_keys")
def test_a_driver_keeps_its_name_and_its_keys(name, then):
    (driver,) = entry_points(group="dfs_pulses.drivers", name=name)

    def complaint(key):
        with pytest.raises(dfs_pulses.InputError) as caught:
            driver.load()(InstrumentConfig(name="x", driver=name, wiring={}, **{key: [[]]}))
        return str(caught.value)

    assert "unknown key" in complaint("colour")
    assert [key for key in then if "unknown key" in complaint(key)] == []
