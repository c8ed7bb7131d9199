import pytest

from dynpbdw.errors import InvalidSpecError
from dynpbdw_client._text_files.spec import read_spec

SPEC = {"start_time": "2026-01-31T12:00:00", "sensors": {"noise": {"höhe": 0.01}, "positions": [[-1.5], [2]]}}
TEXTS = {
    "json": '{"start_time": "2026-01-31T12:00:00",\n'
    '"sensors": {"noise": {"höhe": 1e-2}, "positions": [[-1.5], [2]]}}\n',
    "toml": 'start_time = 2026-01-31 12:00:00\n[sensors]\nnoise."höhe" = 0.01\npositions = [[-1.5], [2]]\n',
}


def read(folder, name, content):
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_spec(folder / name)


@pytest.mark.parametrize("kind", TEXTS)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_every_way_of_saving_gives_the_same_spec(tmp_path, kind, encoding, line_end):
    assert read(tmp_path, f"a.{kind.upper()}", TEXTS[kind].replace("\n", line_end).encode(encoding)) == SPEC


@pytest.mark.parametrize("kind", TEXTS)
def test_a_fenced_copy_under_any_name(tmp_path, kind):
    assert read(tmp_path, "spec.txt", f"```{kind}\n{TEXTS[kind]}```\n") == SPEC


def test_a_comment_may_be_in_any_code_page(tmp_path):
    assert read(tmp_path, "a.toml", "# Süd\ninterval = 2\n".encode("cp1252")) == {"interval": 2}


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.json", '{"basis": {"step": 1, "step": 2}}', "'step' is given twice"),
        ("a.toml", "[basis]\nstep = 1\nstep = 2\n", "line 3, 'step = 2'.*give each key once"),
        ("a.toml", "step = 1\nstep = 2", "line 2, 'step = 2'.*give each key once"),
        ("a.toml", "[basis]\n[grid]\n[basis]\n", r"line 3, '\[basis\]'.*give each key once"),
        ("a.json", '{"sensors": {"positions": [[0], [NaN]]}}', r"sensors.positions\[1\]\[0\] is nan"),
        ("a.json", '{"interval": 1e999}', "interval is inf"),
        ("a.toml", "[sensors]\nmax_speed = inf\n", "sensors.max_speed is inf"),
        ("a.json", '{"interval": 1,\n}', "line [12].*no comma before a closing bracket"),
        ("a.json", "{\n// note\n}", "line 2.*no comments"),
        ("a.toml", "preset = \u201cx\u201d", "line 1.*straight quotes"),
        ("a.json", TEXTS["json"].encode("cp1252"), "line 2.*save the file as UTF-8"),
        ("a.json", "[1]", "holds no spec"),
        ("a.toml", "\n", "holds no spec"),
        ("a.json", b"PK\x03\x04", "binary"),
        pytest.param("a.json", "[" * 100_000, "nested", id="deep"),
    ],
)
def test_a_refusal_names_the_file_and_the_cause(tmp_path, name, content, message):
    with pytest.raises(InvalidSpecError, match=f"{name}: .*{message}"):
        read(tmp_path, name, content)
