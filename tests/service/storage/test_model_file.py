import json

import pytest

from estimators import Model, ModelMatrix
from service.storage.model_file import MAX_BYTES, ModelFileError, load_model, load_warning, save_model

OVEN = Model([1, -0.9], [0.1, 1 / 3], [1, 0.2], [1, -0.5], delay=3, variance=0.01, sample_time=10)
FIELDS = OVEN.to_dict()


def test_a_saved_matrix_loads_exactly(tmp_path):
    matrix = ModelMatrix(((OVEN, OVEN.rescaled(2, 3)), (OVEN.rescaled(1, 7), OVEN)))
    save_model(tmp_path / "m.json", matrix, about={"inputs": ["a", "b"]})
    assert load_model(tmp_path / "m.json").to_dict() == matrix.to_dict()
    assert [path.name for path in tmp_path.iterdir()] == ["m.json"]


def test_version_1_stays_readable(tmp_path):
    (tmp_path / "m.json").write_text(
        '{"format": "selftune-model", "version": 1, "model": {"a": [1, -0.5], "b": [2], "c": [1],'
        ' "d": [1, -0.5], "delay": 2, "variance": 0.1, "sample_time": 5, "gain": 4}}'
    )
    model = load_model(tmp_path / "m.json").channels[0][0]
    assert (model.gain, model.delay, model.sample_time) == (4, 2, 5)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    "document",
    [
        FIELDS,
        {"model": FIELDS, "fit": 90, "warnings": ["°C"]},
        {"name": "oven", "mode": "auto", "model": FIELDS},
    ],
)
def test_other_json_that_holds_a_model_loads(tmp_path, document, encoding):
    (tmp_path / "m.json").write_text(json.dumps(document, ensure_ascii=False), encoding=encoding)
    assert load_model(tmp_path / "m.json").to_dict() == FIELDS


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "not JSON"),
        ("[" * 100_000, "too deep"),
        (" " * (MAX_BYTES + 1), "larger than"),
        ([], "JSON object"),
        ({"fit": 3}, "no `model` key"),
        ({"model": None}, "no model yet"),
        ({"format": "selftune-model", "version": 2, "model": FIELDS}, "upgrade"),
        ({"format": "other", "model": FIELDS}, "its format"),
        (FIELDS | {"a": [2, 1]}, "model.a: must list its leading 1"),
        (FIELDS | {"b": [float("nan")]}, "model.b.0: .*finite"),
        (FIELDS | {"dealy": 4}, "dealy"),
        (FIELDS | {"delay": -1}, "model.delay"),
        ({"channels": [[FIELDS], [FIELDS, FIELDS]]}, "same number of inputs"),
        ({"channels": [[FIELDS, FIELDS | {"sample_time": 1}]]}, "same `sample_time`"),
        ({"channels": [[3]]}, r"channels\[0\]\[0\] must be an object"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_bad_file_is_refused_with_its_cause(tmp_path, content, cause):
    (tmp_path / "m.json").write_text(content if isinstance(content, str) else json.dumps(content))
    with pytest.raises(ModelFileError, match=f"m.json: .*{cause}"):
        load_model(tmp_path / "m.json")


@pytest.mark.parametrize(
    ("document", "warning"),
    [
        (FIELDS, None),
        ({"model": FIELDS, "about": {"warnings": []}}, None),
        ({"model": FIELDS, "about": "mine", "warnings": 3}, None),
        ({"model": FIELDS, "about": {"warnings": ["Poor fit."]}}, "came with warnings. Poor fit."),
        (
            {"model": FIELDS, "warnings": ["A.", "B.\x1b"], "objections": ["B.\x1b"]},
            "is not fit for control. B.  A.",
        ),
    ],
)
def test_the_warnings_in_a_file_are_read_back_as_one_line(tmp_path, document, warning):
    (tmp_path / "m.json").write_text(json.dumps(document))
    assert load_warning(tmp_path / "m.json") == (warning and f"The model in m.json {warning}")


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(ModelFileError, match=r"absent\.json: cannot read"):
        load_model(tmp_path / "absent.json")


def test_a_failed_save_keeps_the_old_file(tmp_path):
    save_model(tmp_path / "m.json", OVEN)
    with pytest.raises(ValueError, match="JSON"):
        save_model(tmp_path / "m.json", OVEN, about={"fit": float("inf")})
    assert load_model(tmp_path / "m.json").to_dict() == FIELDS
