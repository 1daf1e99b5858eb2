"""Every tutorial runs, as a script, in an empty folder."""

import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
import torch

TUTORIALS = sorted((Path(__file__).parents[1] / "tutorials").glob("*.py"))


def check_puromycin(names, printed):
    assert names["report"].ok
    assert str(names["report"]) in printed
    assert plt.imread("puromycin.png").std() > 0
    # The least-squares Michaelis-Menten curve, from which the measurements stray by about 11.
    x = torch.tensor(names["concentration"], dtype=torch.float64)
    assert (names["model"].posterior(x).mean[:, 0] - 212.7 * x / (0.0641 + x)).abs().max() < 22


def check_dose_response(names, printed):
    assert names["report"].ok
    # The mean length is 7.7 cm in the control, 6.4 cm at 1.88 mM and 3.0 cm at 3.75 mM.
    assert 1.88 < names["ed50"][0] < 3.2 < names["ed50"][2] < 4.5


def check_boundaries(names, printed):
    truth, free, held = names["fields"].values()
    assert (held - truth).norm() < 0.8 * (free - truth).norm()
    assert "BROKEN" not in printed


def check_bounded_data(names, printed):
    gaussian, *bounded = names["outside"].values()
    assert gaussian > 0.05
    assert bounded == [0, 0]


def check_unknown_coefficient(names, printed):
    assert names["diffusivity"].item() == pytest.approx(0.1, rel=0.05)
    free, held = (abs(forecast - 25.8) for forecast in names["forecasts"].values())
    assert held < free / 2


def check_lynx_and_hare(names, printed):
    ours, stan = names["intervals"], names["stan"]
    assert ((ours - stan).abs() < 0.15 * stan.diff(dim=0)).all()


def check_with_pyro(names, printed):
    assert sum(names["losses"][-10:]) < sum(names["losses"][:10])
    assert names["draws"].diff().min() > -1e-9


def check_bayesian_optimisation(names, printed):
    assert names["best"][-1] > names["random"][-1]
    chosen = names["scores"][names["tried"][8:]]
    assert chosen.mean() > names["scores"].quantile(0.75)


def check_vector_fields(names, printed):
    assert names["errors"]["curl-free"] < 0.9 * names["errors"]["independent outputs"]
    gradient, rotation = names["sizes"]
    assert rotation < gradient / 4


def check_report(names, printed):
    assert names["report"].ok
    assert all(finding.everywhere for finding in names["report"].findings)


CHECKS = {
    "bayesian_optimisation": check_bayesian_optimisation,
    "bounded_data": check_bounded_data,
    "dose_response": check_dose_response,
    "large_data": check_report,
    "lynx_and_hare": check_lynx_and_hare,
    "many_inputs": check_report,
    "own_model": check_report,
    "unknown_coefficient": check_unknown_coefficient,
    "vector_fields": check_vector_fields,
    "with_pyro": check_with_pyro,
    "boundaries": check_boundaries,
    "puromycin": check_puromycin,
}


def test_each_check_has_its_tutorial():
    assert set(CHECKS) <= {path.stem for path in TUTORIALS}


@pytest.mark.parametrize("path", TUTORIALS, ids=lambda path: path.stem)
def test_tutorial_runs(path, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("Agg")
    try:
        names = runpy.run_path(str(path), run_name="__main__")
    finally:
        plt.close("all")
    if path.stem in CHECKS:
        CHECKS[path.stem](names, capsys.readouterr().out)
