import json

import pytest

from polyobs import LimitError, NumericalError, VerificationError
from polyobs.cli.main import main
from polyobs.synthesis import methods


@pytest.mark.parametrize(
    ("error", "failed"), [(NumericalError, True), (VerificationError, True), (LimitError, False)]
)
def test_a_failure_is_told_from_a_refusal(monkeypatch, capsys, tmp_path, error, failed):
    def broken(*_):
        raise error("the cause")

    monkeypatch.setattr(methods, "design_polyhedral", broken)
    status = main(["compare", "dorea-pimenta", "-o", str(tmp_path / "result.json")])
    assert status == int(failed)
    line = "polyhedral FAILED: the cause" if failed else "polyhedral is left out: the cause"
    assert line in capsys.readouterr().out
    assert json.loads((tmp_path / "result.json").read_text())["methods"]["polyhedral"]["failed"] == failed
