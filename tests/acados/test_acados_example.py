import numpy as np
from acados_helpers import acados  # noqa: F401  (skips this module without acados)

from examples.acados_round_trip import main


def test_acados_runs_the_tuned_controller_as_predicted(tmp_path):
    result = main(steps=30, output=tmp_path)
    assert result["cost_after"] < 0.95 * result["cost_before"]
    np.testing.assert_allclose(result["cost_after"], result["predicted_cost"], rtol=1e-5)
    assert (tmp_path / "c_code" / "acados_solver_tuned_pendulum.c").is_file()
    assert (tmp_path / "acados_round_trip.png").is_file()
