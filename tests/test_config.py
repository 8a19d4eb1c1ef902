from pathlib import Path

import pytest

from vigpipe import VigpipeError
from vigpipe.config import Config, Override, load_config
from vigpipe.config.sections import Cluster, Grouping, OutputLayout, Schedule, Where

ROOT = Path(__file__).parent.parent
PLAIN = "method: entropy\nmax_gain: 2.5\ngrouping:\n  by: folder\n"

ALIASES_WIDE = "a0: &a0 x\n" + "".join(
    f"a{n + 1}: &a{n + 1} [{', '.join([f'*a{n}'] * 9)}]\n" for n in range(12)
)
ALIASES_DEEP = "a0: &a0 x\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}]\n" for n in range(2000))


def loaded(tmp_path, text, encoding="utf-8", **overrides):
    (tmp_path / "config.yaml").write_bytes(text.encode(encoding))
    return load_config(tmp_path / "config.yaml", **overrides)


@pytest.mark.parametrize("path", sorted(ROOT.glob("configs/*.yaml")), ids=lambda path: path.name)
def test_examples_load_and_set_something(path):
    assert load_config(path) != load_config()


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (PLAIN, "utf-8-sig"),
        (PLAIN, "utf-16"),
        (PLAIN, "utf-16-be"),
        (PLAIN.replace("\n", "\r\n\r\n"), "utf-8"),
        (PLAIN.replace("2.5", "2,5"), "utf-8"),
        (PLAIN.upper(), "utf-8"),
        (PLAIN.replace("max_gain", "max-gain"), "utf-8"),
    ],
)
def test_it_reads_the_same_however_it_was_saved(tmp_path, text, encoding):
    expected = load_config(method="entropy", max_gain=2.5, grouping={"by": "folder"})
    assert loaded(tmp_path, text, encoding) == expected


def test_flags_override_the_file(tmp_path):
    config = loaded(tmp_path, PLAIN, method="auto", max_gain=None)
    assert (config.method, config.max_gain) == ("auto", 2.5)


def test_paths_start_from_the_file(tmp_path):
    config = loaded(tmp_path, "source: photos\nout: s3://bucket/out")
    assert (config.source, config.out) == (str(tmp_path / "photos"), "s3://bucket/out")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("modle: field", "unknown key 'modle'; did you mean 'model'"),
        ("grouping: {patern: x}", "grouping: unknown key 'patern'; did you mean 'pattern'"),
        ("grouping: {pattern: '('}", "not a regular expression"),
        ("grouping: {pattern: '(?P<lense>.)'}", "did you mean 'lens'"),
        ("dims: {imag: t}", "did you mean 'image'"),
        ("model: field\nModel: spline", "line 2: 'Model' is given twice"),
        ("black_level: 1,200", "1,200"),
        ("black_level: 300\nwhite_level: 200", "below white_level"),
        ("max_gain: 0.5", "max_gain"),
        ("workers: yes", "number"),
        ("method: entropy\nmodel: field", "cannot fit"),
        ("schedule: {timezone: UTC}", "either cron or"),
        ("options: " + "[" * 5000 + "]" * 5000, "limit of 32 levels"),
        (ALIASES_WIDE, "limit of 100,000 values"),
        (ALIASES_DEEP, "limit of 32 levels"),
        ("options: &a [*a]", "alias stands inside"),
        ("#" * 2**20 + "\n", "limit of 1 MB"),
        ("exclude: *.tif", "put quotes around a glob"),
        ("exclude: ['']", "cannot be empty"),
        ("overrides: [{model: field}]", "`match` or `where`"),
        ("overrides: [{match: a, modle: field}]", "did you mean 'model'"),
        ("overrides: [{match: a, write: none}]", "holds for the whole run"),
        (
            "white_level: 9\noverrides: [{match: a, black_level: 10}]",
            "overrides, entry 1: black_level",
        ),
        ("strength: 60", "strength: it should be at most 1"),
        ("normalise: max", "it should be 'peak' or 'mean'"),
        ("cautious: maybe", "cautious: it should be true or false"),
        ("black_level: {red: [1]}", "black_level.red: it should be a number"),
        ("overrides: [{lens: a, skip: true}]", "goes under `where`"),
        (
            "overrides: [{where: {lense: a}, skip: true}]",
            "entry 1: where: unknown key 'lense'; did you mean",
        ),
        ("overrides: [{where: {lens: }, skip: true}]", "give each tag a value"),
        ("profiles: [{a: b}]", "profiles: it should be a path"),
        ("aliases: [a]", "should map each name"),
        ("version: 3", "newer vigpipe"),
        ("just words", "should hold lines"),
        ("grouping:\n\tby: folder", "line 2: YAML does not allow a tab"),
        ("```yaml\nmodel: field\n```", "line 1: remove the ```"),
        ("overrides: [{where: {lens: a}}]", "say what it does"),
        ("out: !!python/object/apply:os.getcwd []", "line 1"),
    ],
    ids=lambda text: text[:30],
)
def test_mistakes_are_named_in_one_line(tmp_path, text, cause):
    with pytest.raises(VigpipeError, match=r"config\.yaml") as caught:
        loaded(tmp_path, text)
    assert cause in str(caught.value)
    assert "\n" not in str(caught.value)


def test_every_key_is_described_in_one_sentence():
    for section in Config, Grouping, OutputLayout, Override, Where, Cluster, Schedule:
        for name, field in section.model_fields.items():
            assert field.description.endswith("."), name
            assert ". " not in field.description, name


def test_profiles_are_one_source_or_a_list(tmp_path):
    (tmp_path / "lensfun").mkdir()
    config = loaded(tmp_path, "profiles: [lib@3, lensfun, estimate]")
    assert config.sources == [str(tmp_path / "lib@3"), str(tmp_path / "lensfun"), "estimate"]
    assert load_config(profiles=[Path("a")]).settings == load_config(profiles="a").settings


@pytest.mark.parametrize("aliases", [{"a": "b"}, {"a": ["b"]}, [["a", "b"]], ["a", "b"]])
def test_aliases_in_any_form(aliases):
    assert load_config(aliases=aliases).aliases == {"a": ["b"]}


def test_new_keys_at_their_defaults_are_not_recorded():
    rule = {"match": "a", "max_gain": 2, "profiles": "flat.tif"}
    recorded = load_config(strength=1, normalise="peak", overrides=[rule]).settings
    assert not recorded.keys() & {"strength", "normalise", "aliases", "instrument"}
    assert recorded["overrides"] == [rule]
    assert load_config(strength=0.5).settings["strength"] == 0.5
